//! The binary under test, with a folder and an environment of its own.

use std::{
    fs::{self, File},
    path::PathBuf,
    process::{Child, Command},
    sync::Arc,
};

use super::{Client, Message, eventually, request};

pub const BINARY: &str = env!("CARGO_BIN_EXE_countersign");

#[derive(Clone)]
pub struct Home(Arc<tempfile::TempDir>);

/// Killed on drop.
pub struct Process(pub Child);

pub struct Proxy {
    pub process: Process,
    pub home: Home,
    pub address: String,
    log: PathBuf,
}

impl Home {
    pub fn with(config: &str) -> Self {
        let home = Self(Arc::new(tempfile::tempdir().unwrap()));
        home.write("countersign.toml", config);
        home
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// In one step, so that a reload never sees half a file.
    pub fn write(&self, name: &str, content: &str) {
        fs::write(self.path(".new"), content).unwrap();
        fs::rename(self.path(".new"), self.path(name)).unwrap();
    }

    pub fn program(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command.current_dir(self.0.path()).env_clear().env("HOME", self.0.path()).env("TMPDIR", self.0.path());
        command.env("AWS_EC2_METADATA_DISABLED", "true");
        command
    }

    pub fn serve_command(&self) -> Command {
        let mut command = self.program(BINARY);
        command.args(["serve", "--listen", "127.0.0.1:0"]);
        command
    }

    pub fn serve(&self) -> Proxy {
        self.spawn(&mut self.serve_command())
    }

    /// Gives the exit status, and all that was printed.
    pub fn run(&self, arguments: &[&str]) -> (i32, String) {
        let output = self.program(BINARY).args(arguments).output().unwrap();
        (output.status.code().unwrap(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
    }

    pub fn spawn(&self, command: &mut Command) -> Proxy {
        let log = self.path(&format!("{}.log", fastrand::u64(..)));
        let file = File::options().create(true).append(true).open(&log).unwrap();
        let process = Process(command.stdout(file.try_clone().unwrap()).stderr(file).spawn().unwrap());
        let mut proxy = Proxy { process, home: self.clone(), address: String::new(), log };
        eventually("the proxy listens", || {
            assert!(proxy.process.0.try_wait().unwrap().is_none(), "{}", proxy.log());
            proxy.log().contains("listening")
        });
        proxy.address = address_after("listening", &proxy.log());
        proxy
    }
}

/// The first loopback address after `words`, or nothing.
pub fn address_after(words: &str, text: &str) -> String {
    let rest = text.split_once(words).and_then(|(_, rest)| rest.split_once("://")).unwrap_or_default().1;
    rest.chars().take_while(|c| c.is_ascii_digit() || ".:".contains(*c)).collect()
}

impl Process {
    pub fn signal(&self, name: &str) {
        let kill = format!("kill -s {name} {}", self.0.id());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    }

    /// The entries of one of its folders under /proc: `fd` for descriptors, `task` for threads.
    pub fn count(&self, folder: &str) -> usize {
        fs::read_dir(format!("/proc/{}/{folder}", self.0.id())).unwrap().count()
    }

    pub fn exit_status(&mut self) -> Option<i32> {
        eventually("the process ends", || self.0.try_wait().unwrap().is_some());
        self.0.wait().unwrap().code()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

impl Proxy {
    pub fn start(config: &str) -> Self {
        Home::with(config).serve()
    }

    pub fn start_with(config: &str, variables: &[(&str, &str)]) -> Self {
        let home = Home::with(config);
        home.spawn(home.serve_command().envs(variables.iter().copied()))
    }

    pub fn connect(&self) -> Client {
        Client::connect(&self.address)
    }

    pub fn send(&self, line: &str, headers: &str, body: &[u8]) -> Message {
        self.connect().write(request(line, headers, body)).reply()
    }

    pub fn get(&self, target: &str) -> Message {
        self.send(&format!("GET {target}"), "", b"")
    }

    /// A field of the first route's status.
    pub fn status_of(&self, field: &str) -> serde_json::Value {
        self.get("/-/status").json()["routes"][0][field].clone()
    }

    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }

    #[track_caller]
    pub fn await_log(&self, words: &str) {
        eventually(words, || self.log().contains(words));
    }

    /// Writes the configuration, and waits until it has been taken or turned down.
    pub fn reload(&self, config: &str) {
        let reloads = || self.log().matches("reload").count();
        let before = reloads();
        self.home.write("countersign.toml", config);
        self.process.signal("HUP");
        eventually("a reload", || reloads() > before);
    }

    /// Gives the whole log.
    pub fn stop(mut self) -> String {
        self.process.signal("TERM");
        assert_eq!(self.process.exit_status(), Some(0));
        self.log()
    }
}
