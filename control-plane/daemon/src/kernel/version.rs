//! Which release of Linux this is.

pub fn kernel_is_at_least(major: u32, minor: u32) -> bool {
    let release = release();
    let mut numbers = release.split(|c: char| !c.is_ascii_digit()).map(|number| number.parse::<u32>().ok());
    (numbers.next().flatten(), numbers.next().flatten()) >= (Some(major), Some(minor))
}

pub fn release() -> String {
    rustix::system::uname().release().to_string_lossy().into_owned()
}
