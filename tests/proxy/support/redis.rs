use std::process::{Command, Stdio};

use super::{Process, eventually, free_port};

pub struct Redis {
    pub process: Process,
    pub port: u16,
}

impl Redis {
    pub fn start() -> Self {
        Self::on(free_port(), &[])
    }

    pub fn on(port: u16, more: &[&str]) -> Self {
        let mut command = Command::new("redis-server");
        command
            .args(["--bind", "127.0.0.1", "--port", &port.to_string(), "--save", ""])
            .args(more)
            .stdout(Stdio::null());
        let redis = Self { process: Process(command.spawn().expect("redis-server, which tests/run provides")), port };
        eventually("Redis listens", || std::net::TcpStream::connect(("127.0.0.1", port)).is_ok());
        redis
    }

    pub fn setting(&self) -> String {
        format!("state.redis = 'redis://127.0.0.1:{}'\n", self.port)
    }

    pub fn ask<T: redis::FromRedisValue>(&self, words: &[&str]) -> T {
        let mut connection = redis::Client::open(("127.0.0.1", self.port)).unwrap().get_connection().unwrap();
        redis::cmd(words[0]).arg(&words[1..]).query(&mut connection).unwrap()
    }
}
