//! The address to listen on.

use std::net::{Ipv4Addr, SocketAddr};

/// Reads `--listen`. A port with no address means loopback, never every interface.
pub fn parse_address(text: &str) -> Result<SocketAddr, String> {
    let port = text.strip_prefix("localhost:").or(text.strip_prefix(':'));
    match port.unwrap_or(text).parse::<u16>() {
        Ok(port) => Ok((Ipv4Addr::LOCALHOST, port).into()),
        Err(_) => text.parse().map_err(|_| {
            "give a port, or an IP address and a port, such as 127.0.0.1:8080 or [::1]:8080".into()
        }),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bare_port_is_on_loopback() {
        for text in ["9000", ":9000", "localhost:9000", "127.0.0.1:9000"] {
            assert_eq!(parse_address(text).unwrap().to_string(), "127.0.0.1:9000");
        }
        assert!(parse_address("[::1]:9000").unwrap().is_ipv6());
        for text in ["", "127.0.0.1", "localhost:99999", "db1:9000"] {
            assert!(parse_address(text).is_err(), "{text}");
        }
    }
}
