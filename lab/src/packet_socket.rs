//! The options of packet sockets, which socket2 lacks.

use std::io;
use std::os::fd::AsRawFd;

use socket2::Socket;

/// Each frame that is sent starts with a `virtio_net_hdr`.
pub const OFFLOAD_HEADERS: libc::c_int = 15;
/// Frames go straight to the device's queue for the sending CPU.
pub const QDISC_BYPASS: libc::c_int = 20;

pub fn turn_on(socket: &Socket, option: libc::c_int) -> io::Result<()> {
    let on: libc::c_int = 1;
    let (value, len) = (std::ptr::from_ref(&on).cast(), size_of_val(&on) as libc::socklen_t);
    // SAFETY: the kernel reads at most `len` bytes of the value, which outlives the call.
    let result = unsafe { libc::setsockopt(socket.as_raw_fd(), libc::SOL_PACKET, option, value, len) };
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}
