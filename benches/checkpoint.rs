//! Times the boot, save and restore of the `base` image, by the host's clock.

use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode, Stdio};
use std::time::Instant;
use std::{array, fs};

use clap::Parser;
use serde_json::Value as Json;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

/// Its two lines mark the start and the end of the save.
const SAVE: &str = "guest.exec 'true' print() checkpoint.save 'booted' print()";

/// Times the boot, save and restore of the base image
#[derive(Parser)]
#[command(bin_name = "cargo bench --bench checkpoint --")]
struct Arguments {
    /// The sizes of memory
    #[arg(default_values = ["1G", "10G"])]
    sizes: Vec<String>,
    /// How many times to measure each; the table has the median
    #[arg(long, default_value_t = 7, value_parser = clap::value_parser!(u32).range(1..))]
    repeats: u32,
    /// The build of Orrery to measure
    #[arg(long, default_value = env!("CARGO_BIN_EXE_orrery"), hide_default_value = true)]
    orrery: PathBuf,
    /// `cargo bench` passes this, and `cargo test --all-targets` does not
    #[arg(long, hide = true, required = true)]
    bench: bool,
}

fn main() -> ExitCode {
    let outcome = bench(&Arguments::parse()).map(|()| ExitCode::SUCCESS);
    outcome.inspect_err(|error| eprintln!("error: {error}")).unwrap_or(ExitCode::FAILURE)
}

fn bench(arguments: &Arguments) -> Result<()> {
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?;
    fs::write(folder.path().join("save.lua"), SAVE)?;
    let program = arguments.orrery.canonicalize()?;
    let orrery = |words: &str| command(&program, folder.path(), words);
    println!(
        "| Memory | In use, MB | File, MB | Boot, ms | Save, ms | Restore, ms | Boot / restore | \
         Restore and run, ms | Cached boot, ms |\n| --- |{}",
        " ---: |".repeat(8)
    );
    for size in &arguments.sizes {
        let run = format!("run --memory {size}");
        // This builds the image and fills the boot cache, if need be.
        time(orrery(&format!("{run} --exec true")))?;
        let round = |_| {
            Ok([
                time(orrery(&format!("{run} --exec true --set boot.cache=off")))?,
                time_between_lines(orrery(&format!("{run} save.lua")))?,
                time(orrery("run --restore booted --max-instructions 0"))?,
                time(orrery("run --restore booted --exec true"))?,
                time(orrery(&format!("{run} --exec true")))?,
            ])
        };
        let rounds = (0..arguments.repeats).map(round).collect::<Result<Vec<_>>>()?;
        let [boot, save, restore, and_run, cached] = array::from_fn(|column| {
            let mut times = Vec::from_iter(rounds.iter().map(|round| round[column] * 1e3));
            times.sort_by(f64::total_cmp);
            times[times.len() / 2]
        });
        let info = orrery("checkpoint info --json booted").output()?.stdout;
        let info: Json = serde_json::from_slice(&info)?;
        let megabytes = |key| info[key].as_f64().map(|bytes| bytes / 1e6).ok_or("no size is given");
        println!(
            "| {size} | {:.0} | {:.0} | {boot:.0} | {save:.0} | {restore:.0} | {:.0} | \
             {and_run:.0} | {cached:.0} |",
            megabytes("memory_used")?,
            megabytes("size")?,
            boot / restore
        );
    }
    Ok(())
}

fn command(program: &Path, folder: &Path, words: &str) -> Command {
    let mut command = Command::new(program);
    command.args(words.split(' ')).current_dir(folder).stdin(Stdio::null());
    command.stdout(Stdio::piped()).stderr(Stdio::inherit());
    command
}

/// The seconds from the start of the process to its end.
fn time(mut command: Command) -> Result<f64> {
    let start = Instant::now();
    match command.output()?.status.success() {
        true => Ok(start.elapsed().as_secs_f64()),
        false => Err(format!("{command:?} has failed").into()),
    }
}

/// The seconds between the two lines that the process prints.
fn time_between_lines(mut command: Command) -> Result<f64> {
    let mut child = command.spawn()?;
    let lines = BufReader::new(child.stdout.take().ok_or("its output is not piped")?).lines();
    let marks = Vec::from_iter(lines.map_while(|line| line.ok().map(|_| Instant::now())));
    match (child.wait()?.success(), &marks[..]) {
        (true, &[start, end]) => Ok((end - start).as_secs_f64()),
        _ => Err(format!("{command:?} has failed").into()),
    }
}
