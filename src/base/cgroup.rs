//! The memory that Linux's control groups leave to this process.
//!
//! A container, a Slurm job and a systemd unit are each a group. A limit on any group above the
//! process's own binds it too, and is shared with the other processes below that group.

use std::fs;
use std::path::{Path, PathBuf};

/// The names that differ between the two versions of control groups.
struct Version {
    /// The type of file system that `mountinfo` gives for this version.
    file_system: &'static str,
    /// The controller that the group's line in `/proc/self/cgroup` lists. Version 2 has one hierarchy, and lists nothing.
    controller: &'static str,
    /// The files with limits. Past `memory.high` a process is not killed, but throttled almost to a halt.
    limits: &'static [&'static str],
    /// The key in `memory.stat` of the memory in use. It leaves out cached files, which the kernel can evict.
    used: &'static str,
}

const VERSIONS: [Version; 2] = [
    Version {
        file_system: "cgroup",
        controller: "memory",
        limits: &["memory.limit_in_bytes"],
        used: "total_rss",
    },
    Version {
        file_system: "cgroup2",
        controller: "",
        limits: &["memory.max", "memory.high"],
        used: "anon",
    },
];

/// The least number of bytes that any group leaves, if one has a limit. `process` is `/proc/self`.
pub(super) fn available_memory(process: &Path) -> Option<u64> {
    let (groups, mounts) = (text(&process.join("cgroup")), text(&process.join("mountinfo")));
    let left = |version: &Version| {
        let group = version.group(&groups)?;
        let folders = mounts.lines().filter_map(|mount| version.folders(mount, group));
        folders.flatten().filter_map(|folder| version.left_in(&folder)).min()
    };
    VERSIONS.iter().filter_map(left).min()
}

/// The content of a file, which is empty if there is no such file.
fn text(path: &Path) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned()
}

impl Version {
    fn is_among(&self, controllers: &str) -> bool {
        controllers.split(',').any(|name| name == self.controller)
    }

    /// The path of the process's group, from lines of the form `ID:CONTROLLERS:PATH`.
    fn group<'a>(&self, groups: &'a str) -> Option<&'a Path> {
        groups.lines().find_map(|line| {
            let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
            self.is_among(controllers).then_some(Path::new(path))
        })
    }

    /// The folders of the group and of those above it, if this line of `mountinfo` mounts them.
    fn folders(&self, mount: &str, group: &Path) -> Option<Vec<PathBuf>> {
        let (place, kind) = mount.split_once(" - ")?;
        let (file_system, options) = (kind.split(' ').next()?, kind.split(' ').nth(2)?);
        if file_system != self.file_system || !self.controller.is_empty() && !self.is_among(options)
        {
            return None;
        }
        // A container may see only a part of the hierarchy, whose top is `root`.
        let unescaped = |field: &str| field.replace("\\040", " ").replace("\\134", "\\");
        let mut fields = place.split(' ').skip(3).map(unescaped);
        let (root, mount_point) = (fields.next()?, PathBuf::from(fields.next()?));
        let below_root = group.strip_prefix(root).ok()?;
        Some(below_root.ancestors().map(|path| mount_point.join(path)).collect())
    }

    /// The bytes that the group in this folder leaves, if it has a limit.
    fn left_in(&self, folder: &Path) -> Option<u64> {
        let limit = |file: &&str| text(&folder.join(file)).trim().parse::<u64>().ok();
        // Version 1 writes "no limit" as a number near 2^63, and `memory.stat` is slow to read.
        let limit = self.limits.iter().filter_map(limit).min().filter(|&bytes| bytes < 1 << 62)?;
        let used = text(&folder.join("memory.stat"))
            .lines()
            .find_map(|line| line.strip_prefix(self.used)?.strip_prefix(' ')?.parse().ok());
        Some(limit.saturating_sub(used.unwrap_or(0)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The memory left in a folder with these files. `TOP` stands for the folder.
    fn left(groups: &str, mounts: &str, files: &[(&str, &str)]) -> Option<u64> {
        let top = tempfile::tempdir().unwrap();
        let mounts = mounts.replace("TOP", &top.path().to_str().unwrap().replace(' ', "\\040"));
        for (name, content) in [("cgroup", groups), ("mountinfo", &mounts)].iter().chain(files) {
            let path = top.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, content).unwrap();
        }
        available_memory(top.path())
    }

    const UNIFIED: &str = "30 23 0:26 / TOP/v2 rw,nosuid shared:4 - cgroup2 cgroup2 rw\n";

    #[test]
    fn a_job_shares_its_limit_between_its_steps() {
        let files = [
            ("v2/slurm/memory.max", "9000\n"),
            ("v2/slurm/job/memory.max", "1000\n"),
            ("v2/slurm/job/memory.stat", "anon_thp 7\nanon 300\nfile 650\n"),
            ("v2/slurm/job/step/memory.max", "max\n"),
            ("v2/slurm/job/step/memory.stat", "anon 10\n"),
            ("v2/slurm/other/memory.max", "5\n"),
        ];
        assert_eq!(left("0::/slurm/job/step/task\n", UNIFIED, &files), Some(700));
        assert_eq!(left("0::/slurm\n", UNIFIED, &files), Some(9000));
        assert_eq!(left("0::/user.slice\n", UNIFIED, &files), None);
    }

    #[test]
    fn a_unit_that_is_past_its_soft_limit_has_nothing_left() {
        let files = [
            ("v2/a:b.service/memory.max", "1000\n"),
            ("v2/a:b.service/memory.high", "400\n"),
            ("v2/a:b.service/memory.stat", "anon 450\n"),
        ];
        assert_eq!(left("0::/a:b.service\n", UNIFIED, &files), Some(0));
    }

    #[test]
    fn version_1_is_read_where_its_memory_controller_is_mounted() {
        let groups = "5:cpu,cpuacct:/other\n4:hugetlb,memory:/job/step\n0::/\n";
        let mounts = format!(
            "{UNIFIED}31 23 0:27 / TOP/cpu rw - cgroup cgroup rw,cpu,cpuacct\n\
             32 23 0:28 / TOP/v\\0401 rw - cgroup cgroup rw,hugetlb,memory\n"
        );
        let files = [
            ("cpu/job/memory.limit_in_bytes", "1\n"),
            ("v 1/other/memory.limit_in_bytes", "2\n"),
            ("v 1/job/memory.limit_in_bytes", "1000\n"),
            ("v 1/job/memory.stat", "rss 0\ntotal_rss_huge 9\ntotal_rss 200\n"),
            ("v 1/job/step/memory.limit_in_bytes", "9223372036854771712\n"),
        ];
        assert_eq!(left(groups, &mounts, &files), Some(800));
    }

    #[test]
    fn a_container_sees_its_own_group_at_the_top() {
        let mounts = "32 23 0:28 /docker/a\\134x2db TOP/v1 ro - cgroup cgroup rw,memory\n";
        let files = [("v1/memory.limit_in_bytes", "600\n"), ("v2/memory.max", "500\n")];
        assert_eq!(left("4:memory:/docker/a\\x2db\n", mounts, &files), Some(600));
        assert_eq!(left("0::/\n", UNIFIED, &files), Some(500));
    }
}
