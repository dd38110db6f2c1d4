//! A command's output as a stream that ends well only if the command does.

use std::ffi::OsString;
use std::io::{self, Read};
use std::process::{Child, Command, Stdio};

use crate::failure::Failure;

pub struct Producer {
    program: OsString,
    child: Child,
}

impl Producer {
    pub fn start(program: &OsString, arguments: &[OsString]) -> Result<Self, Failure> {
        let child = Command::new(program)
            .args(arguments)
            .stdout(Stdio::piped())
            .spawn();
        let child =
            child.map_err(|cause| Failure::other(format!("cannot run {program:?}: {cause}")))?;
        Ok(Self {
            program: program.clone(),
            child,
        })
    }
}

impl Read for Producer {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self
            .child
            .stdout
            .as_mut()
            .map_or(Ok(0), |out| out.read(buffer))?;
        if length > 0 || buffer.is_empty() {
            return Ok(length);
        }
        match self.child.wait()? {
            status if status.success() => Ok(0),
            status => Err(io::Error::other(format!(
                "{:?} ended with {status}, so no version was made",
                self.program
            ))),
        }
    }
}

impl Drop for Producer {
    fn drop(&mut self) {
        // It is still running only if the upload failed, and then nobody reads its output.
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}
