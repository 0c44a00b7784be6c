//! Writes models for other tools.

use std::io::{self, ErrorKind, Write};
use std::path::Path;

use pblimp_exporters::{Format, Part};

use super::model::Model;
use crate::base::argument::FORMAT;
use crate::base::budget::Budget;
use crate::base::diagnostic::{Diagnostic, Diagnostics};
use crate::base::files::{OutputFile, is_stream};
use crate::base::stop::Stop;
use crate::export::{Content, ExportOptions, Exported, WriteError};
use crate::tasks;

impl Model {
    /// Writes the model for PRISM, Storm, SARSOP or Graphviz, or as JSON. `out` needs no buffer.
    ///
    /// Building takes at most a third of the budget's time, after which the model is cut off. If the
    /// rest runs out too, that is an error, and `out` has only the start of the model.
    /// [`Format::Pomdp`] cannot be cut off, so there any limit is such an error.
    /// [`Format::Explicit`] has several files, so it needs [`Self::export_to`].
    ///
    /// ```
    /// use pblimp::{Budget, ExportOptions, Format, ModelKind, Program, Question};
    ///
    /// let program = Program::parse("coin.pblimp", "coin = sample(bernoulli(0.4));")?;
    /// let model = program.compile(&Question::default().post("Pr(coin)"))?;
    /// let mut options = ExportOptions::new(Format::Prism);
    /// options.model = Some(ModelKind::Hidden);
    ///
    /// let mut text = Vec::new();
    /// let exported = model.export(&options, &Budget::default(), &mut text)?;
    /// assert!(String::from_utf8_lossy(&text).contains("0.4 : (v_coin'=1)"));
    /// assert_eq!(exported.properties[0].text, r#"R{"post"}=? [F "stop"]"#);
    /// # Ok::<(), pblimp::Diagnostics>(())
    /// ```
    pub fn export(
        &self,
        options: &ExportOptions,
        budget: &Budget,
        mut out: impl Write,
    ) -> Result<Exported, Diagnostics> {
        let exported =
            tasks::export::export(&self.instance, None, options, &[], budget, |export| {
                export.write(Content::Model(Part::Main), &mut out, budget)
            })?;
        exported.unwritten.clone().map_or(Ok(exported), Err)
    }

    /// Writes the model to `path`, and beside it the files that go with it: all of them or none.
    /// The path `-` is standard output. The variables in `keep` stay in the model, although no
    /// query reads them. A limit is no error: it shows in [`Exported::cut`] or [`Exported::unwritten`].
    ///
    /// ```
    /// use pblimp::{Budget, ExportOptions, Program, Question};
    ///
    /// let program = Program::parse("coin.pblimp", "coin = sample(bernoulli(0.4));")?;
    /// let model = program.compile(&Question::default().post("Pr(coin)"))?;
    /// let folder = tempfile::tempdir().unwrap();
    /// let path = folder.path().join("coin.tra");
    ///
    /// let options = ExportOptions::for_path(&path)?;
    /// let exported = model.export_to(&path, &options, &[], &Budget::default())?;
    /// assert!(exported.files.contains(&folder.path().join("coin.post.srew")));
    /// # Ok::<(), pblimp::Diagnostics>(())
    /// ```
    pub fn export_to(
        &self,
        path: &Path,
        options: &ExportOptions,
        keep: &[String],
        budget: &Budget,
    ) -> Result<Exported, Diagnostics> {
        let main = (path != Path::new("-")).then(|| self.create_file(path)).transpose()?;
        let is_stream = is_stream(path);
        let mut exported = tasks::export::export(
            &self.instance,
            (!is_stream).then_some(path),
            options,
            keep,
            budget,
            |export| {
                let Some(main) = main else {
                    return match export.write(
                        Content::Model(Part::Main),
                        &mut io::stdout().lock(),
                        budget,
                    ) {
                        Err(Stop::Error(WriteError::Io(cause)))
                            if cause.kind() == ErrorKind::BrokenPipe =>
                        {
                            Ok(())
                        }
                        other => other,
                    };
                };
                let (files, mut outputs) = (export.files(path), vec![main]);
                for (_, path) in files.iter().skip(1).filter(|_| !is_stream) {
                    outputs.push(
                        self.create_file(path)
                            .map_err(|error| Stop::Error(WriteError::Refused(error)))?,
                    );
                }
                for ((content, _), output) in files.iter().zip(&mut outputs) {
                    export.write(*content, output.writer(), budget).map_err(
                        |failure| match failure {
                            Stop::Error(WriteError::Io(cause)) => {
                                Stop::Error(WriteError::Refused(output.failure(&cause)))
                            }
                            other => other,
                        },
                    )?;
                }
                OutputFile::finish(outputs).map_err(|error| Stop::Error(WriteError::Refused(error)))
            },
        )?;
        exported.files.extend(is_stream.then(|| path.to_owned()));
        Ok(exported)
    }
}

impl ExportOptions {
    /// The defaults for the format that the extension of `path` names, or for a pipe or a
    /// device without one, for the PRISM language.
    pub fn for_path(path: &Path) -> Result<Self, Diagnostic> {
        let extension = path.extension().unwrap_or_default().to_string_lossy();
        let format =
            Format::from_extension(&extension).or(is_stream(path).then_some(Format::Prism));
        format.map(Self::new).ok_or_else(|| {
            let usual = Format::ALL.map(|format| format.extensions()[0]);
            Diagnostic::error(format!("the name {} does not tell the format", path.display()))
                .suggest(&extension, usual)
                .help(format!("end it in .{}, or give {FORMAT}", usual.join(", .")))
        })
    }
}
