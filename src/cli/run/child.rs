//! The command's process. It stays in this process group, so it has the terminal.

use std::{
    io,
    os::unix::process::ExitStatusExt,
    process::{self, Command, ExitCode, ExitStatus},
};

use rustix::process::{Pid, Signal, kill_process};
use signal_hook::{
    consts::{SIGALRM, SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, SIGWINCH},
    iterator::{SignalsInfo, exfiltrator::WithOrigin},
    low_level::siginfo::Cause,
};

pub type ForwardedSignals = SignalsInfo<WithOrigin>;

pub struct Child {
    process: process::Child,
    signals: ForwardedSignals,
}

pub fn catch_signals() -> io::Result<ForwardedSignals> {
    ForwardedSignals::new([SIGCHLD, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, SIGALRM, SIGWINCH])
}

/// As shells have it: 128 and the signal's number, if one ended the command.
pub fn exit_code(status: ExitStatus) -> ExitCode {
    let code = status.code().or(status.signal().map(|signal| 128 + signal));
    code.and_then(|code| u8::try_from(code).ok()).map_or(ExitCode::FAILURE, ExitCode::from)
}

impl Child {
    pub fn spawn(command: &mut Command, signals: ForwardedSignals) -> io::Result<Self> {
        let process = command.spawn()?;
        // Only now, so that under `nohup` the command goes on ignoring it.
        let _ = signals.add_signal(SIGHUP);
        Ok(Self { process, signals })
    }

    pub fn id(&self) -> u32 {
        self.process.id()
    }

    /// Passes signals on meanwhile. This blocks.
    pub fn wait(mut self) -> io::Result<ExitStatus> {
        loop {
            if let Some(status) = self.process.try_wait()? {
                return Ok(status);
            }
            // The terminal sends its signals to the whole group, and a second Ctrl-C means more than the first.
            let has_not_got = |signal, cause| signal == SIGHUP || (signal != SIGCHLD && cause != Cause::Kernel);
            let missed = self.signals.wait().filter(|origin| has_not_got(origin.signal, origin.cause));
            for signal in missed.filter_map(|origin| Signal::from_named_raw(origin.signal)) {
                let _ = kill_process(Pid::from_child(&self.process), signal);
            }
        }
    }
}
