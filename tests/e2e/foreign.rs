//! An XDP program that is not the router's.

use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use anyhow::{Result, ensure};
use socket2::{Domain, Socket, Type};
use xdpmesh_lab::Node;

/// Loads a program named `foreign` that lets every frame pass.
fn load() -> Result<OwnedFd> {
    const BPF_PROG_LOAD: libc::c_int = 5;
    const BPF_PROG_TYPE_XDP: u64 = 6;
    // r0 = XDP_PASS; exit
    let instructions: [u64; 2] = [0xb7 | 2 << 32, 0x95];
    let (code, license, name) =
        (instructions.as_ptr() as u64, c"MIT".as_ptr() as u64, u64::from_ne_bytes(*b"foreign\0"));
    let attribute = [BPF_PROG_TYPE_XDP | 2 << 32, code, license, 0, 0, 0, name, 0];
    // SAFETY: the attribute has the layout of `bpf_attr` on a little-endian machine, and its pointers outlive the call.
    let fd = unsafe { libc::syscall(libc::SYS_bpf, BPF_PROG_LOAD, attribute.as_ptr(), size_of_val(&attribute)) };
    ensure!(fd >= 0, std::io::Error::last_os_error());
    // SAFETY: the kernel has just opened it.
    Ok(unsafe { OwnedFd::from_raw_fd(fd as i32) })
}

/// Replaces the generic XDP program of `interface` in one step, as `ip -force link set` would.
pub fn take_xdp_hook(node: &Node, interface: &str) -> Result<()> {
    let program = load()?;
    node.netns.enter(|| {
        let socket = Socket::new(Domain::from(libc::AF_NETLINK), Type::RAW, None)?;
        let ifindex = rustix::net::netdevice::name_to_index(&socket, interface)?;
        let header = [52, u32::from(libc::RTM_SETLINK) | 1 << 16, 1, 0, 0, ifindex, 0, 0];
        // IFLA_XDP holds IFLA_XDP_FD, and IFLA_XDP_FLAGS with the generic mode.
        let xdp = [20 | (0x8000 | 43) << 16, 8 | 1 << 16, program.as_raw_fd().cast_unsigned(), 8 | 3 << 16, 2];
        socket.send(&Vec::from_iter(header.into_iter().chain(xdp).flat_map(u32::to_ne_bytes)))?;
        Ok(())
    })
}
