//! `dhtfs cat`.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsFd;

use dhtfs_client::Error;
use dhtfs_home::Timetable;

use crate::context::Context;
use crate::failure::Failure;
use crate::output::progress::Bar;
use crate::rates::parse_rate;
use crate::session::Session;
use crate::units::parse_size;

/// Write a stored file to stdout, fetching only the blocks needed
#[derive(clap::Args)]
pub struct Args {
    /// A link, NAME or NAME@VERSION, each with an optional /path/inside
    source: OsString,
    /// Start this many bytes into the file
    #[arg(long, value_name = "N", default_value = "0", value_parser = parse_size)]
    offset: u64,
    /// Write at most this many bytes
    #[arg(long, value_name = "N", value_parser = parse_size)]
    length: Option<u64>,
    /// Fetch at most this much a second, such as 2M, or by time of day: "08:00 500K, 23:00 off"
    #[arg(long, value_name = "RATE", value_parser = parse_rate)]
    limit_download: Option<Timetable>,
}

pub fn run(args: Args, context: &Context) -> Result<(), Failure> {
    let output = context.output;
    let (session, selection) = Session::open_at(context, &args.source)?;
    session.limit_download(context, args.limit_download.clone());
    // This bypasses `Stdout`, which would search every block for line ends.
    let mut out = File::from(
        io::stdout()
            .as_fd()
            .try_clone_to_owned()
            .map_err(Error::Output)?,
    );
    // A pipe may lead to a pager on the same terminal.
    let bar = if out.metadata().is_ok_and(|metadata| metadata.is_file()) {
        Bar::new(output, "downloading")
    } else {
        Bar::hidden(output)
    };
    let read = |out: &mut dyn Write| session.read(&selection, args.offset, args.length, out, &bar);
    let written = if output.is_json {
        as_json(&mut out, read)
    } else {
        read(&mut out).map(drop)
    };
    match written {
        // The reader has all that it wanted.
        Err(Error::Output(cause)) if cause.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        written => Ok(written?),
    }
}

/// `{"hex": the bytes, "bytes": how many}`, written as they come.
fn as_json(
    out: &mut File,
    read: impl FnOnce(&mut dyn Write) -> Result<u64, Error>,
) -> Result<(), Error> {
    let mut hex = Hex {
        out,
        opening: "{\"hex\":\"",
    };
    let bytes = read(&mut hex)?;
    hex.out
        .write_all(format!("{}\",\"bytes\":{bytes}}}\n", hex.opening).as_bytes())
        .map_err(Error::Output)
}

struct Hex<'a> {
    out: &'a mut File,
    /// Held back until there is something to write, so that a failure leaves stdout empty.
    opening: &'static str,
}

impl Write for Hex<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let text =
            std::mem::take(&mut self.opening).to_owned() + &data_encoding::HEXLOWER.encode(bytes);
        self.out.write_all(text.as_bytes()).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}
