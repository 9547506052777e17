//! The life of one throw-away server.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::Mutex;
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use crate::janitor::Janitor;
use crate::{Database, Installation, account, faults, output_of, template, wait_until};

/// With no TCP listener, the port only names the socket file.
pub(crate) const PORT: u16 = 5432;

const DEFAULT_SETTINGS: &[(&str, &str)] = &[
    ("listen_addresses", ""),
    ("session_preload_libraries", "cardest"),
    ("fsync", "off"),
    ("shared_buffers", "32MB"),
    ("max_wal_size", "1GB"),
    ("timezone", "UTC"),
    // Statistics change only when a test says so.
    ("autovacuum", "off"),
    ("jit", "off"),
];

/// A handle to a running server. Its clones, databases and sessions keep the server alive.
#[derive(Clone)]
pub struct Cluster(Arc<Server>);

struct Server {
    installation: Installation,
    directory: TempDir,
    postmaster: Mutex<Option<Child>>,
    /// How many of the log's faults the test has taken.
    taken_faults: AtomicUsize,
    /// After `directory`, so that an orderly drop leaves it nothing to do.
    _janitor: Janitor,
}

impl Cluster {
    /// Starts a server with these settings on top of the defaults, which preload cardest in every session.
    pub fn start(settings: &[(&str, &str)]) -> Self {
        let cluster = Self::create(Installation::from_env(), settings);
        cluster.start_again();
        cluster
    }

    /// A cluster that is initialized but not started.
    pub fn create(installation: &Installation, settings: &[(&str, &str)]) -> Self {
        let cluster = Self::without_data(installation);
        template::create_data_directory(installation, &cluster.data_directory());
        cluster.configure(DEFAULT_SETTINGS);
        cluster.configure(settings);
        cluster
    }

    fn without_data(installation: &Installation) -> Self {
        let directory = account::private_directory();
        Self(Arc::new(Server {
            installation: installation.clone(),
            _janitor: Janitor::watch(directory.path()),
            directory,
            postmaster: Mutex::new(None),
            taken_faults: AtomicUsize::new(0),
        }))
    }

    /// Starts a hot standby that streams from this server and has its settings.
    pub fn standby(&self) -> Self {
        let standby = Self::without_data(self.installation());
        let mut backup = self.server_tool("pg_basebackup");
        backup.args(["--write-recovery-conf", "--checkpoint=fast", "--no-sync", "--pgdata"]);
        // The backup is written by the standby's owner, who is also this server's.
        output_of(backup.arg(standby.data_directory()));
        standby.start_again();
        standby
    }

    /// Waits until `standby` has replayed all that this server has committed.
    pub fn wait_for_replay(&self, standby: &Cluster) {
        let position = self.database("postgres").connect_unloaded().text("SELECT pg_current_wal_lsn()");
        let mut session = standby.database("postgres").connect_unloaded();
        let caught_up = format!("SELECT pg_last_wal_replay_lsn() >= '{position}'");
        wait_until("the standby has caught up", || session.value(&caught_up));
    }

    /// A database that exists already.
    pub fn database(&self, name: &str) -> Database {
        Database::existing(self.clone(), name)
    }

    /// A new database, without the extension. `options` are those of CREATE DATABASE.
    pub fn create_database(&self, name: &str, options: &str) -> Database {
        self.database("postgres").connect_unloaded().run(&format!("CREATE DATABASE \"{name}\" {options}"));
        self.database(name)
    }

    /// Adds to postgresql.conf. It takes effect at the next restart or reload.
    pub fn configure(&self, settings: &[(&str, &str)]) {
        let path = self.data_directory().join("postgresql.conf");
        let mut file = File::options().append(true).open(path).expect("could not open postgresql.conf");
        for (name, value) in settings {
            writeln!(file, "{name} = '{}'", value.replace('\'', "''"))
                .expect("could not write postgresql.conf");
        }
    }

    /// Starts the stopped server, and waits until it takes connections.
    pub fn start_again(&self) {
        let mut postmaster = self.0.postmaster.lock();
        assert!(postmaster.is_none(), "the server is running already");
        let log = File::options().create(true).append(true).open(self.0.log_path());
        let mut server = self.server_tool("postgres");
        server.arg("-D").arg(self.data_directory()).arg("-k").arg(self.directory());
        server.stdin(Stdio::null()).stdout(Stdio::null()).stderr(log.expect("could not open the server log"));
        // Ctrl-C in a psql that we started is not meant for the server.
        server.process_group(0);
        let child = postmaster.insert(server.spawn().unwrap_or_else(|error| {
            panic!("could not run {server:?}: {error} (as root, the user nobody must be able to reach it)")
        }));
        wait_until("the server is ready", || {
            assert!(matches!(child.try_wait(), Ok(None)), "the server did not start");
            let pid_file = fs::read_to_string(self.data_directory().join("postmaster.pid"));
            pid_file.is_ok_and(|text| text.lines().any(|line| line.trim() == "ready"))
        });
    }

    /// Shuts down cleanly, and keeps the data.
    pub fn stop(&self) {
        self.0.shut_down(Signal::INT);
    }

    pub fn restart(&self) {
        self.stop();
        self.start_again();
    }

    /// Sends SIGKILL to one of this server's backends, and waits for the end of crash recovery.
    pub fn kill_backend(&self, pid: i32) {
        let is_ours = format!("SELECT EXISTS (SELECT FROM pg_stat_activity WHERE pid = {pid})");
        assert!(
            self.database("postgres").connect_unloaded().value::<bool>(&is_ours),
            "no backend {pid} here"
        );
        assert_eq!(self.take_faults(), [""; 0], "before the backend was killed");
        let starts = || self.log().matches("database system is ready to accept").count();
        let starts_before = starts();
        kill_process(Pid::from_raw(pid).expect("a process id"), Signal::KILL).expect("could not kill");
        wait_until("the server has recovered", || starts() > starts_before);
        let faults = self.take_faults();
        assert_eq!(faults.len(), 1, "not just the one crash: {faults:#?}");
    }

    /// The planner panics, crashes and leak warnings that were logged since the last call. A test takes
    /// those that it provokes, and fails for any that is left when the server is dropped.
    pub fn take_faults(&self) -> Vec<String> {
        self.0.take_faults()
    }

    /// All that the server has logged.
    pub fn log(&self) -> String {
        self.0.log()
    }

    pub fn installation(&self) -> &Installation {
        &self.0.installation
    }

    /// Holds the socket, so it is the `host` to connect to. Tests may keep files here.
    pub fn directory(&self) -> &Path {
        self.0.directory.path()
    }

    pub fn data_directory(&self) -> PathBuf {
        self.directory().join("data")
    }

    /// A client program such as pg_dumpall, set up to connect as the superuser.
    pub fn tool(&self, program: &str) -> Command {
        let mut command = self.installation().command(program);
        command.env("PGHOST", self.directory()).env("PGPORT", PORT.to_string()).env("PGUSER", "postgres");
        command
    }

    /// Like `tool`, but run by the owner of the data directory, as pg_upgrade must be.
    pub fn server_tool(&self, program: &str) -> Command {
        let mut command = self.tool(program);
        account::switch_to(&mut command);
        command.current_dir(self.directory()).env("HOME", self.directory());
        command
    }
}

impl Server {
    fn take_faults(&self) -> Vec<String> {
        let log = self.log();
        let faults: Vec<_> = log.lines().filter(|line| faults::is_fault(line)).collect();
        let taken = self.taken_faults.fetch_max(faults.len(), Ordering::Relaxed);
        faults.into_iter().skip(taken).map(str::to_owned).collect()
    }

    fn shut_down(&self, signal: Signal) {
        if let Some(mut child) = self.postmaster.lock().take()
            && matches!(child.try_wait(), Ok(None))
        {
            kill_process(Pid::from_child(&child), signal).ok();
            child.wait().ok();
        }
    }

    fn log_path(&self) -> PathBuf {
        self.directory.path().join("server.log")
    }

    fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.log_path()).unwrap_or_default()).into_owned()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let (faults, has_failed) = (self.take_faults(), std::thread::panicking());
        if has_failed || !faults.is_empty() {
            let log = self.log();
            let lines: Vec<_> = log.lines().collect();
            eprintln!("--- end of the server log\n{}", lines[lines.len().saturating_sub(25)..].join("\n"));
        }
        self.shut_down(Signal::QUIT);
        // A second panic would abort the other tests too.
        assert!(has_failed || faults.is_empty(), "the server logged faults: {faults:#?}");
    }
}
