//! Loopback ports: finding a free one, and who listens on one.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader};
use std::net::{Ipv4Addr, TcpListener};

use serde::{Deserialize, Serialize};

use super::tree::descendants;

/// The state of a listening socket in `/proc/net/tcp`.
const LISTENING: &str = "0A";

/// A loopback port that is free now. Another program may take it at any moment.
pub(crate) fn free_port() -> io::Result<u16> {
    Ok(TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?.port())
}

/// Whether a server could bind this loopback port now.
pub(crate) fn is_port_free(port: u16) -> bool {
    TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok()
}

/// Who listens on a port.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Listener {
    Nobody,
    /// A descendant of this process, as far as can be told.
    Descendant,
    /// Some other program.
    Stranger,
}

/// Finds out from the kernel's tables, and so never connects to a program that weir did not start.
pub(crate) fn listener_on(port: u16) -> Listener {
    let mut sockets = Vec::new();
    for table in ["/proc/net/tcp", "/proc/net/tcp6"] {
        if let Ok(file) = File::open(table) {
            sockets.extend(listening_sockets(BufReader::new(file), port));
        }
    }
    if sockets.is_empty() {
        Listener::Nobody
    } else if may_be_held_by_descendant(&sockets) {
        Listener::Descendant
    } else {
        Listener::Stranger
    }
}

/// The sockets in a table that listen on `port`, named as in the links of `/proc/PID/fd`.
fn listening_sockets(table: impl BufRead, port: u16) -> Vec<String> {
    let port_suffix = format!(":{port:04X}");
    let mut sockets = Vec::new();
    for line in table.lines().map_while(Result::ok).skip(1) {
        let fields: Vec<_> = line.split_ascii_whitespace().collect();
        let [_, address, _, state, _, _, _, _, _, inode, ..] = fields[..] else { continue };
        // The listeners come first, and a busy machine has very many other sockets.
        if state != LISTENING {
            break;
        }
        if address.ends_with(&port_suffix) {
            sockets.push(format!("socket:[{inode}]"));
        }
    }
    sockets
}

/// Whether a descendant has one of these sockets open. One whose descriptors may not be read, as
/// when it has become another user, is assumed to have.
fn may_be_held_by_descendant(sockets: &[String]) -> bool {
    let is_hidden = |error: &io::Error| error.kind() == io::ErrorKind::PermissionDenied;
    let may_be_wanted = |entry: fs::DirEntry| match fs::read_link(entry.path()) {
        Ok(target) => sockets.iter().any(|socket| target.as_os_str() == socket.as_str()),
        Err(error) => is_hidden(&error),
    };
    descendants().iter().filter(|process| !process.is_zombie()).any(|process| {
        match fs::read_dir(format!("/proc/{}/fd", process.pid)) {
            Ok(entries) => entries.flatten().any(may_be_wanted),
            Err(error) => is_hidden(&error),
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_listening_socket_is_found() {
        let server = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let address = server.local_addr().unwrap();
        let client = std::net::TcpStream::connect(address).unwrap();
        assert_ne!(listener_on(address.port()), Listener::Nobody);
        assert_eq!(listener_on(client.local_addr().unwrap().port()), Listener::Nobody);
    }
}
