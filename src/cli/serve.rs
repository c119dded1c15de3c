use super::{
    output::{self, Outcome},
    runtime,
};
use crate::{config::Loader, logging::Format, server::Server};

pub fn run(loader: Loader) -> Outcome {
    let (config, watched) = loader.load();
    let config = config?;
    runtime::on_threads(config.limits.threads, async {
        let format = config.log.format;
        let server = Server::bind(config).await?;
        match format {
            Format::Text => output::announce(banner(&server)),
            // Whatever collects JSON lines takes standard output too.
            Format::Json => log_banner(&server),
        }
        server.run(loader, watched).await;
        Ok(())
    })
}

pub fn banner(server: &Server) -> String {
    let (main, admin) = server.addresses();
    let admin = admin.map(|admin| format!(", and for /-/… on {admin}")).unwrap_or_default();
    let routes = output::routes(server.proxy().routes().iter().map(|route| &route.config));
    format!("Countersign {} is listening on {main}{admin}\n\n{routes}\n", env!("CARGO_PKG_VERSION"))
}

fn log_banner(server: &Server) {
    let (main, admin) = server.addresses();
    tracing::info!(address = %main, admin = admin.map(ToString::to_string), "listening");
    for route in server.proxy().routes().iter().map(|route| &route.config) {
        let (name, prefix, scheme) = (&route.name, route.shown_prefix(), route.scheme_name);
        tracing::info!(name, prefix, scheme, upstream = %route.client.address, "serving");
    }
    for budget in output::shared_budgets(server.proxy().routes().iter().map(|route| &route.config)) {
        tracing::info!("{budget}");
    }
}
