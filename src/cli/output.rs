//! Text for people, on standard output.

use std::{
    error::Error,
    io::{self, Write},
};

pub type Outcome = Result<(), Box<dyn Error>>;

/// A reader that has gone, such as `head`, is no error.
pub fn print(text: &str) -> Outcome {
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

/// For a server, which must not wait for a slow reader.
pub fn announce(text: String) {
    std::thread::spawn(move || drop(print(&text)));
}

pub fn table<const N: usize>(heading: [&str; N], rows: impl Iterator<Item = [String; N]>) -> String {
    let rows: Vec<[String; N]> = std::iter::once(heading.map(str::to_owned)).chain(rows).collect();
    let width = |column: usize| rows.iter().filter_map(|row| row.get(column)).map(|cell| cell.chars().count()).max();
    let widths: [usize; N] = std::array::from_fn(|column| width(column).unwrap_or_default());
    let line = |row: &[String; N]| {
        let cells: String = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  ")).collect();
        format!("{}\n", cells.trim_end())
    };
    rows.iter().map(line).collect()
}

pub fn routes<'a>(routes: impl Iterator<Item = &'a crate::config::RouteConfig>) -> String {
    let rows = routes.map(|route| {
        [&route.name, route.shown_prefix(), route.scheme_name, &route.client.address.to_string()].map(str::to_owned)
    });
    table(["ROUTE", "PREFIX", "SCHEME", "UPSTREAM"], rows)
}
