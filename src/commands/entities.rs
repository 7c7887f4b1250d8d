//! `spanloom entities`: build, check and try out an entity catalog.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, anyhow, ensure};
use clap::builder::PossibleValuesParser;
use clap::{Args, Subcommand};
use spanloom_catalog::{Catalog, Imported, Placement, TEMPLATE_NAMES};
use spanloom_otlp::{Error, Refused, Request, Signal, Span, repair_item, request};

use crate::otlp_files;
use crate::settings::Settings;

#[derive(Args)]
pub struct Arguments {
    /// The catalog to work on, in place of the `entities` setting
    #[arg(long, global = true, value_name = "FILE")]
    entities: Option<PathBuf>,
    #[command(subcommand)]
    action: Action,
}

#[derive(Subcommand)]
enum Action {
    /// Add the entities of a file or a template to the catalog; one with a known externalId is updated in place
    Import {
        /// A catalog or an Arcane export. Its new entities are tried before the others
        #[arg(required_unless_present = "template", conflicts_with = "template")]
        file: Option<PathBuf>,
        /// A built-in template. Its new entities are tried after the others
        #[arg(long, value_parser = PossibleValuesParser::new(TEMPLATE_NAMES), ignore_case = true)]
        template: Vec<String>,
    },
    /// Print the catalog in Arcane's export format; with no catalog, the templates
    Export,
    /// Report errors, and rules that can never match
    Check {
        /// The default is the catalog in use
        file: Option<PathBuf>,
        /// Fail on warnings too
        #[arg(long)]
        strict: bool,
    },
    /// Show which rule takes each span of some files, and what stays unlabelled
    Test {
        /// OTLP, or traces saved from Jaeger, Tempo, Langfuse, CloudWatch or Python's console exporter; `-` is standard
        /// input
        #[arg(required = true)]
        files: Vec<PathBuf>,
    },
}

pub fn run(arguments: Arguments, settings: &Settings) -> anyhow::Result<ExitCode> {
    let path = arguments.entities.as_deref().or(settings.entities.as_deref());
    let out = &mut BufWriter::new(io::stdout().lock());
    let passed = match arguments.action {
        Action::Import { file, template } => {
            let path = path.context("name the catalog to import into, with --entities or the `entities` setting")?;
            import(path, file.as_deref(), &template, out).map(|()| true)?
        }
        Action::Export => out.write_all(open(path)?.to_yaml()?.as_bytes()).map(|()| true)?,
        Action::Check { file, strict } => check(file.as_deref().or(path), strict, out)?,
        Action::Test { files } => test(&open(path)?, &files, out)?,
    };
    out.flush()?;
    Ok(if passed { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn open(path: Option<&Path>) -> anyhow::Result<Catalog> {
    Ok(path.map_or_else(|| Ok(Catalog::templates()), Catalog::load)?)
}

fn import(path: &Path, file: Option<&Path>, templates: &[String], out: &mut impl Write) -> anyhow::Result<()> {
    let mut catalog = if path.exists() { Catalog::load(path)? } else { Catalog::default() };
    let mut sources = Vec::new();
    if let Some(template) = file.filter(|file| !file.is_file()).and_then(Path::to_str).and_then(Catalog::template) {
        sources.push((template, Placement::Last));
    } else if let Some(file) = file {
        let source = Catalog::load(file)?;
        ensure!(!source.entities().is_empty(), "{} has no entities", file.display());
        sources.push((source, Placement::First));
    }
    sources.extend(templates.iter().filter_map(|name| Some((Catalog::template(name)?, Placement::Last))));
    let mut total = Imported::default();
    for (source, placement) in &sources {
        total += catalog.import(source, *placement)?;
    }
    let Imported { added, updated, unchanged } = total;
    if added + updated > 0 {
        let yaml = catalog.to_yaml()?;
        // What passed in parts may be over a limit as a whole, and labelers would then refuse it.
        Catalog::parse(&yaml).map_err(|errors| anyhow!("the result would not be usable: {}", errors[0]))?;
        replace(path, &yaml).with_context(|| format!("cannot write {}", path.display()))?;
    }
    writeln!(out, "{added} added, {updated} updated, {unchanged} unchanged")?;
    check(Some(path), false, out).map(drop)
}

/// A running labeler sees the old file or the new, never half of one.
fn replace(path: &Path, text: &str) -> io::Result<()> {
    let path = path.canonicalize().unwrap_or_else(|_| path.into());
    let draft = path.with_added_extension(format!("{}.new", std::process::id()));
    let mut file = File::create_new(&draft)?;
    let written = fs::metadata(&path)
        .map_or(Ok(()), |old| file.set_permissions(old.permissions()))
        .and_then(|()| file.write_all(text.as_bytes()))
        .and_then(|()| file.sync_all())
        .and_then(|()| fs::rename(&draft, &path));
    written.inspect_err(|_| drop(fs::remove_file(&draft)))
}

fn check(path: Option<&Path>, strict: bool, out: &mut impl Write) -> anyhow::Result<bool> {
    let catalog = open(path)?;
    let name = path.map_or("the built-in templates".into(), |path| path.display().to_string());
    let warnings = catalog.warnings();
    for warning in &warnings {
        writeln!(out, "warning: {name}: {warning}")?;
    }
    let entities = catalog.entities().len();
    let warned = warnings.len();
    writeln!(out, "{name}: {}, {}", counted(entities, "entity", "entities"), counted(warned, "warning", "warnings"))?;
    Ok(!strict || warnings.is_empty())
}

fn counted(count: usize, one: &str, many: &str) -> String {
    format!("{count} {}", if count == 1 { one } else { many })
}

fn test(catalog: &Catalog, files: &[PathBuf], out: &mut impl Write) -> anyhow::Result<bool> {
    let mut trial = Trial { catalog, taken: BTreeMap::new(), unlabelled: 0, refused: BTreeMap::new(), listing: Ok(()) };
    let all_read = otlp_files::read_all(files, |file, request| trial.read(file, request, out));
    for (file, refused) in &trial.refused {
        let Some(error) = &refused.first else { continue };
        let more = if refused.count > 1 { format!(", and {} more", refused.count - 1) } else { String::new() };
        eprintln!("error: {file}: {error}{more}");
    }
    trial.listing?;
    let labelled: usize = trial.taken.values().sum();
    ensure!(labelled + trial.unlabelled > 0, "there are no spans to label");
    writeln!(out)?;
    for (place, spans) in &trial.taken {
        writeln!(out, "{spans:7}  {}", describe(catalog, *place))?;
    }
    let idle = counted(catalog.entities().len() - trial.taken.len(), "rule", "rules");
    writeln!(out, "{labelled} labelled, {} unlabelled; {idle} took nothing", trial.unlabelled)?;
    Ok(all_read && trial.refused.is_empty())
}

fn describe(catalog: &Catalog, place: usize) -> String {
    let entity = &catalog.entities()[place];
    format!("{:?} ({}), rule {}: {}", entity.name(), entity.type_name(), place + 1, entity.rule())
}

struct Trial<'a> {
    catalog: &'a Catalog,
    /// How many spans each rule took, by its place.
    taken: BTreeMap<usize, usize>,
    unlabelled: usize,
    /// By file, for the files that have a bad span.
    refused: BTreeMap<String, Refused>,
    listing: io::Result<()>,
}

impl Trial<'_> {
    fn read(&mut self, file: &str, export: Request<'_>, out: &mut impl Write) {
        let mut refused = export.refused;
        for item in request::items(&export.protobuf).filter(|_| export.signal == Signal::Traces) {
            let labelled = Span::parse(item).map(|span| self.label(&span, out)).or_else(|error| match error {
                Error::Utf8 => Span::parse(&repair_item(Signal::Traces, item)?).map(|span| self.label(&span, out)),
                error => Err(error),
            });
            labelled.unwrap_or_else(|error| refused.add(error));
        }
        if let Some(error) = refused.first {
            let of_file = self.refused.entry(file.into()).or_default();
            of_file.count += refused.count;
            of_file.first.get_or_insert(error);
        }
    }

    fn label(&mut self, span: &Span<'_>, out: &mut impl Write) {
        let place = self.catalog.first_rule(span);
        *place.map_or(&mut self.unlabelled, |place| self.taken.entry(place).or_default()) += 1;
        if self.listing.is_ok() {
            let result = place.map_or("unlabelled".into(), |place| describe(self.catalog, place));
            self.listing = writeln!(out, "{}  {:?} -> {result}", span.span_id, span.name);
        }
    }
}
