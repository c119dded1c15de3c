use std::process::{Command, Stdio};

use super::{Process, eventually, reserved_port};

pub struct Redis {
    pub process: Process,
    pub port: u16,
    _folder: tempfile::TempDir,
}

impl Redis {
    pub fn start() -> Self {
        Self::on(reserved_port(), &[])
    }

    pub fn on(port: u16, more: &[&str]) -> Self {
        let mut command = Command::new("redis-server");
        let folder = tempfile::tempdir().unwrap();
        if let ["--sentinel", lines] = more {
            std::fs::write(folder.path().join("sentinel.conf"), lines).unwrap();
            command.args(["sentinel.conf", "--sentinel"]);
        } else {
            command.args(["--save", "", "--repl-diskless-sync-delay", "0"]).args(more);
        }
        command.args(["--bind", "127.0.0.1", "--port", &port.to_string()]).current_dir(&folder).stdout(Stdio::null());
        let redis = Self {
            process: Process(command.spawn().expect("redis-server, which tests/run provides")),
            port,
            _folder: folder,
        };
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

/// A master, its replica, and a sentinel that watches them.
pub struct Watched {
    pub master: Option<Redis>,
    pub replica: Redis,
    pub sentinel: Redis,
}

impl Watched {
    pub fn start() -> Self {
        let master = Redis::start();
        let replica = Redis::on(reserved_port(), &["--replicaof", "127.0.0.1", &master.port.to_string()]);
        eventually("the replica follows", || {
            replica.ask::<String>(&["INFO", "replication"]).contains("master_link_status:up")
        });
        let lines =
            format!("sentinel monitor main 127.0.0.1 {} 1\nsentinel down-after-milliseconds main 1000\n", master.port);
        let sentinel = Redis::on(reserved_port(), &["--sentinel", &lines]);
        eventually("the sentinel knows the replica", || {
            format!("{:?}", sentinel.ask::<redis::Value>(&["SENTINEL", "replicas", "main"])).contains("\"ok\"")
        });
        Self { master: Some(master), replica, sentinel }
    }

    pub fn setting(&self) -> String {
        format!("state.redis_sentinel = {{ master = 'main', nodes = ['redis://127.0.0.1:{}'] }}\n", self.sentinel.port)
    }
}

/// A node that is in no cluster yet, and the port of its bus.
pub fn cluster_node() -> (Redis, String) {
    let bus = reserved_port().to_string();
    let options = ["--cluster-enabled", "yes", "--cluster-port", &bus, "--cluster-node-timeout", "1000"];
    (Redis::on(reserved_port(), &options), bus)
}

/// Three masters, and last a replica of the first.
pub fn cluster() -> Vec<Redis> {
    let (nodes, buses): (Vec<_>, Vec<_>) = (0..4).map(|_| cluster_node()).unzip();
    // The first has nearly every slot, so that its failure matters. The last master has one, so that it must redirect.
    for (index, (node, [first, last])) in nodes.iter().zip([["2", "16383"], ["1", "1"], ["0", "0"]]).enumerate() {
        node.ask::<()>(&["CLUSTER", "ADDSLOTSRANGE", first, last]);
        node.ask::<()>(&["CLUSTER", "SET-CONFIG-EPOCH", &(index + 1).to_string()]);
    }
    for (node, other) in nodes.iter().flat_map(|node| nodes.iter().zip(&buses).map(move |other| (node, other))) {
        node.ask::<()>(&["CLUSTER", "MEET", "127.0.0.1", &other.0.port.to_string(), other.1]);
    }
    eventually("a cluster", || {
        nodes.iter().all(|node| node.ask::<String>(&["CLUSTER", "INFO"]).contains("cluster_state:ok"))
    });
    nodes[3].ask::<()>(&["CLUSTER", "REPLICATE", &nodes[0].ask::<String>(&["CLUSTER", "MYID"])]);
    eventually("the replica follows", || {
        nodes[3].ask::<String>(&["INFO", "replication"]).contains("master_link_status:up")
    });
    eventually("all know the replica", || {
        nodes.iter().all(|node| node.ask::<String>(&["CLUSTER", "NODES"]).contains("slave"))
    });
    nodes
}
