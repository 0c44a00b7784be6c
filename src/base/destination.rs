//! What the path of an output leads to, and whether two paths lead to one file.

use std::fs::{self, File, Metadata, OpenOptions};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

/// The most symbolic links that are followed, as in Linux.
const LINKS: usize = 40;

/// Where an output goes. The path is absolute, and has its symbolic links followed.
#[derive(Debug)]
pub(super) enum Destination {
    /// A regular file, or a name that is still free. The output takes its place.
    File(PathBuf),
    /// A pipe, a device, or a file that is open already, such as `/dev/stdout` or `/dev/fd/3`.
    /// The output is added to what it holds.
    Stream(PathBuf),
}

impl Destination {
    pub fn of(path: &Path) -> io::Result<Self> {
        let mut path = Path::new(".").join(path);
        for _ in 0..LINKS {
            let written = path.as_os_str().as_encoded_bytes();
            // `file_name` would overlook a final `/`.
            let name = path.file_name().filter(|name| written.ends_with(name.as_encoded_bytes()));
            let (folder, name) = path.parent().zip(name).ok_or(ErrorKind::IsADirectory)?;
            let folder = fs::canonicalize(folder)?;
            path = folder.join(name);
            if folder == Path::new("/dev/fd")
                || folder.starts_with("/proc") && folder.ends_with("fd")
            {
                return Ok(Self::Stream(path));
            }
            match fs::symlink_metadata(&path) {
                Ok(found) if found.is_symlink() => path = folder.join(fs::read_link(&path)?),
                Ok(found) if found.is_dir() => return Err(ErrorKind::IsADirectory.into()),
                Ok(found) if !found.is_file() => return Ok(Self::Stream(path)),
                Err(cause) if cause.kind() != ErrorKind::NotFound => return Err(cause),
                _ => return Ok(Self::File(path)),
            }
        }
        Err(io::Error::other("its symbolic links form a loop"))
    }

    pub fn identity(&self) -> Option<Identity> {
        match self {
            Self::File(path) => Identity::of(path).or_else(|| Some(Identity::Name(path.clone()))),
            Self::Stream(path) => Identity::of(path),
        }
    }

    /// Opens the stream itself, or for a file, a temporary one without a name in the same folder.
    pub fn open(&self) -> io::Result<File> {
        match self {
            Self::File(path) => {
                // Renaming would replace even a file that the user has made read-only.
                if path.exists() {
                    OpenOptions::new().write(true).open(path)?;
                }
                tempfile::tempfile_in(path.parent().unwrap_or(path))
            }
            // A standard stream is not opened anew, so that its writers share one position.
            Self::Stream(path) => match Standard::ALL.iter().find(|stream| stream.is(self)) {
                Some(stream) => stream.duplicate(),
                None => match fs::symlink_metadata(path) {
                    // The link of a descriptor has the permissions that it was opened with.
                    Ok(link) if !link.permissions().readonly() => {
                        OpenOptions::new().append(true).open(path)
                    }
                    _ => Err(io::Error::other("it is not open for writing")),
                },
            },
        }
    }
}

/// Identifies a file, whether a path reaches it through links, mounts or a descriptor.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Identity {
    #[cfg(unix)]
    Inode { device: u64, number: u64 },
    /// The canonical path, for a file that does not exist yet or a system without inodes.
    Name(PathBuf),
}

impl Identity {
    /// The identity of an existing file or pipe. A device such as `/dev/null` holds nothing that could be lost, and has none.
    pub fn of(path: &Path) -> Option<Self> {
        match cfg!(unix) {
            true => Self::inode(&fs::metadata(path).ok()?),
            false => fs::canonicalize(path).ok().map(Self::Name),
        }
    }

    #[cfg(unix)]
    fn inode(file: &Metadata) -> Option<Self> {
        use std::os::unix::fs::{FileTypeExt, MetadataExt};
        let inode = Self::Inode { device: file.dev(), number: file.ino() };
        (!file.file_type().is_char_device()).then_some(inode)
    }

    #[cfg(not(unix))]
    fn inode(_: &Metadata) -> Option<Self> {
        None
    }
}

/// A stream that the process prints to.
#[derive(Clone, Copy)]
pub(super) enum Standard {
    Output,
    Error,
}

impl Standard {
    pub const ALL: [Self; 2] = [Self::Output, Self::Error];

    pub fn name(self) -> &'static str {
        match self {
            Self::Output => "standard output",
            Self::Error => "standard error",
        }
    }

    /// Whether this stream goes to the same file or pipe as an output.
    pub fn is(self, output: &Destination) -> bool {
        let file = self.duplicate().and_then(|file| file.metadata()).ok();
        file.and_then(|file| Identity::inode(&file)).is_some_and(|it| Some(it) == output.identity())
    }

    #[cfg(unix)]
    fn duplicate(self) -> io::Result<File> {
        use std::os::fd::AsFd;
        let descriptor = match self {
            Self::Output => io::stdout().as_fd().try_clone_to_owned(),
            Self::Error => io::stderr().as_fd().try_clone_to_owned(),
        };
        descriptor.map(File::from)
    }

    #[cfg(not(unix))]
    fn duplicate(self) -> io::Result<File> {
        Err(ErrorKind::Unsupported.into())
    }
}
