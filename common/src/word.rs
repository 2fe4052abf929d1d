//! A 64-bit word that several CPUs update at once.

pub use imp::Word;

/// Reads in one instruction, where the compiler might have read the parts that it needs one by one.
#[inline(always)]
pub(crate) fn load_whole(word: &u64) -> u64 {
    // SAFETY: a reference is aligned and live.
    unsafe { core::ptr::read_volatile(word) }
}

#[inline(always)]
pub(crate) fn store_whole(word: &mut u64, value: u64) {
    // SAFETY: a reference is aligned and live.
    unsafe { core::ptr::write_volatile(word, value) }
}

/// Hides `value` from the optimiser, which would turn arithmetic back into a branch.
#[inline(always)]
pub(crate) fn opaque(value: u64) -> u64 {
    load_whole(&value)
}

#[cfg(not(target_arch = "bpf"))]
mod imp {
    use core::sync::atomic::AtomicU64;
    use core::sync::atomic::Ordering::{Relaxed, SeqCst};

    #[derive(Debug)]
    #[repr(transparent)]
    pub struct Word(AtomicU64);

    impl Word {
        pub const fn new(value: u64) -> Self {
            Self(AtomicU64::new(value))
        }

        pub fn load(&self) -> u64 {
            self.0.load(Relaxed)
        }

        pub fn store(&self, value: u64) {
            self.0.store(value, Relaxed);
        }

        /// Stores `new` if the word is `old`. Returns the word's previous value.
        pub fn compare_exchange(&self, old: u64, new: u64) -> u64 {
            let (Ok(was) | Err(was)) = self.0.compare_exchange(old, new, SeqCst, SeqCst);
            was
        }

        pub fn fetch_add(&self, amount: u64) -> u64 {
            self.0.fetch_add(amount, Relaxed)
        }
    }
}

/// BPF has atomic instructions, but Rust's BPF target has no read-modify-write atomics, so these use assembly.
#[cfg(target_arch = "bpf")]
mod imp {
    use core::arch::asm;
    use core::cell::UnsafeCell;

    #[derive(Debug)]
    #[repr(transparent)]
    pub struct Word(UnsafeCell<u64>);

    // SAFETY: every access is a single atomic instruction.
    unsafe impl Sync for Word {}

    impl Word {
        pub const fn new(value: u64) -> Self {
            Self(UnsafeCell::new(value))
        }

        #[inline(always)]
        pub fn load(&self) -> u64 {
            // SAFETY: the word is aligned and live, and BPF loads it in one instruction.
            unsafe { self.0.get().read_volatile() }
        }

        #[inline(always)]
        pub fn store(&self, value: u64) {
            // SAFETY: the word is aligned and live, and BPF stores it in one instruction.
            unsafe { self.0.get().write_volatile(value) }
        }

        #[inline(always)]
        pub fn compare_exchange(&self, old: u64, new: u64) -> u64 {
            let mut was = old;
            // SAFETY: this is an atomic instruction on an aligned, live word.
            unsafe {
                asm!(
                    "r0 = cmpxchg_64({word} + 0, r0, {new})",
                    word = in(reg) self.0.get(),
                    new = in(reg) new,
                    inout("r0") was,
                );
            }
            was
        }

        #[inline(always)]
        pub fn fetch_add(&self, amount: u64) -> u64 {
            let mut value = amount;
            // SAFETY: this is an atomic instruction on an aligned, live word.
            unsafe {
                asm!(
                    "{value} = atomic_fetch_add((u64 *)({word} + 0), {value})",
                    word = in(reg) self.0.get(),
                    value = inout(reg) value,
                );
            }
            value
        }
    }
}
