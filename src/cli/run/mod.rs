mod child;
mod trust;
mod variables;

use std::{
    ffi::OsString,
    io::Write,
    net::Ipv4Addr,
    process::{Command, ExitCode},
    sync::{Arc, OnceLock},
};

use self::child::Child;
use super::{args::ConfigFile, output::Outcome, runtime};
use crate::{
    config::{Listen, Loader, Private, Purpose},
    secret::Secret,
    server::Server,
};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  countersign run -- curl https://api.example.com/v1/items")]
pub struct Args {
    #[command(flatten)]
    file: ConfigFile,
    /// Refuse hosts and paths that no route covers, in place of passing them on untouched
    #[arg(long)]
    only_routes: bool,
    /// The command and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "COMMAND")]
    command: Vec<OsString>,
}

pub fn run(Args { file, only_routes, command }: Args) -> Outcome<ExitCode> {
    let private = Arc::new(Private { token: Secret::random()?, only_routes, authority: OnceLock::new() });
    let listen = Some(Listen::Tcp((Ipv4Addr::LOCALHOST, 0).into()));
    let loader = Loader { listen, purpose: Purpose::Run(private.clone()), ..file.loader() };
    let (config, watched) = loader.load();
    let config = config?;

    let (program, arguments) = command.split_first().ok_or("name a command to run")?;
    let mut command = Command::new(program);
    variables::withhold_credentials(command.args(arguments), &config, &loader.environment);
    let signals = child::catch_signals()?;
    let bundle = trust::bundle(private.authority.get().ok_or("there is no CA")?, &loader.environment)?;
    command.envs(trust::VARIABLES.map(|name| (name, bundle.path())));

    runtime::on_threads(config.limits.threads, async |threads| {
        let server = Server::bind(config, threads).await?;
        let url = server.addresses().0.to_string().replace("://", &format!("://run:{}@", private.token.expose()));
        variables::use_proxy(&mut command, &url);
        let child = match Child::spawn(&mut command, signals) {
            Ok(child) => child,
            Err(error) => {
                let _ = writeln!(std::io::stderr(), "error: cannot run {}: {error}", program.display());
                // As shells have it.
                return Ok(ExitCode::from(if error.kind() == std::io::ErrorKind::NotFound { 127 } else { 126 }));
            }
        };
        let ended = tokio::task::spawn_blocking(|| child.wait());
        Ok(server.serve_until(ended, loader, watched, None).await??)
    })
}
