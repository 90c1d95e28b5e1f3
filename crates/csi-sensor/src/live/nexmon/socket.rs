//! Reads the firmware's packets, and only those.
//!
//! A UDP socket would not do, even bound to the interface: any local program can broadcast there and have
//! the kernel loop the packet back. A packet socket for IPv4 gets only what the driver hands up. It is also
//! not subject to reverse-path filtering, which can drop the firmware's made-up source address.

use std::{
    io,
    os::fd::{AsRawFd, OwnedFd},
};

use csi_capture::nexmon::decode_ethernet;
use nix::{
    errno::Errno,
    ifaddrs::getifaddrs,
    net::if_::InterfaceFlags,
    sys::socket::{self, AddressFamily, LinkAddr, SockFlag, SockProtocol, SockType, sockopt},
};

use crate::live::{Heard, is_readable};

/// The Ethernet source of the firmware's packets.
const FIRMWARE: &[u8] = b"NEXMON";
/// Above the longest packet, which has 1,088 bytes.
const MAX_PACKET_BYTES: usize = 2048;
/// Room for a burst of some hundred packets. The kernel may grant less.
const QUEUE_BYTES: usize = 1 << 20;

pub(super) struct Interface {
    address: LinkAddr,
    pub(super) is_up: bool,
}

impl Interface {
    pub(super) fn find(name: &str) -> Option<Self> {
        getifaddrs().ok()?.filter(|entry| entry.interface_name == name).find_map(|entry| {
            let is_up = entry.flags.contains(InterfaceFlags::IFF_UP);
            Some(Self { address: *entry.address?.as_link_addr()?, is_up })
        })
    }
}

pub(super) struct Socket {
    descriptor: OwnedFd,
    interface_index: usize,
}

impl Socket {
    pub(super) fn open(interface: &Interface) -> io::Result<Self> {
        let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
        let descriptor = socket::socket(AddressFamily::Packet, SockType::Raw, flags, SockProtocol::EthIp)?;
        socket::bind(descriptor.as_raw_fd(), &interface.address)?;
        socket::setsockopt(&descriptor, sockopt::RcvBuf, &QUEUE_BYTES)?;
        Ok(Self { descriptor, interface_index: interface.address.ifindex() })
    }

    pub(super) fn receive(&self, raw: &mut Vec<u8>) -> io::Result<Option<Heard>> {
        if !is_readable(&self.descriptor)? {
            return Ok(None);
        }
        let mut buffer = [0; MAX_PACKET_BYTES];
        let (length, origin) = match socket::recvfrom::<LinkAddr>(self.descriptor.as_raw_fd(), &mut buffer) {
            Err(Errno::EAGAIN | Errno::EINTR) => return Ok(None),
            received => received?,
        };
        let packet = &buffer[..length];
        packet.clone_into(raw);
        // Until it was bound, the socket listened on every interface.
        let is_from_radio = origin.is_some_and(|origin| origin.ifindex() == self.interface_index);
        let is_from_firmware = is_from_radio && packet.get(6..12) == Some(FIRMWARE);
        Ok(Some(if is_from_firmware { decode_ethernet(packet, None).into() } else { Heard::Other }))
    }
}
