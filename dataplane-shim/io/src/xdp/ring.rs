//! One of an XDP socket's four rings. srv6d is at one end of it, and the kernel at the other.

use std::io;
use std::marker::PhantomData;
use std::ptr::NonNull;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Release};

use socket2::Socket;

use crate::mapping::Mapping;

/// `T` is the kernel's type for the ring's entries, of which it has `N`, a power of two.
#[derive(Debug)]
pub(super) struct Ring<T, const N: usize> {
    mapping: Mapping,
    layout: libc::xdp_ring_offset,
    /// How many entries this end has written or read.
    position: u32,
    entries: PhantomData<T>,
}

impl<T: Copy, const N: usize> Ring<T, N> {
    /// The ring has been given its size, and `layout` is what the kernel says of it.
    pub fn map(socket: &Socket, offset: u64, layout: libc::xdp_ring_offset) -> io::Result<Self> {
        Ok(Self {
            mapping: Mapping::of(socket, offset, layout.desc as usize + N * size_of::<T>())?,
            layout,
            position: 0,
            entries: PhantomData,
        })
    }

    #[inline]
    fn word(&self, at: u64) -> &AtomicU32 {
        // SAFETY: the kernel's layout puts an aligned word there, in front of the entries, and the
        // kernel too reads and writes it only whole.
        unsafe { AtomicU32::from_ptr(self.mapping.start().add(at as usize).as_ptr().cast()) }
    }

    #[inline]
    fn next(&mut self) -> NonNull<T> {
        let entry = self.entry(0);
        self.position = self.position.wrapping_add(1);
        entry
    }

    #[inline]
    fn entry(&self, ahead: usize) -> NonNull<T> {
        let index = (self.position as usize).wrapping_add(ahead) % N;
        // SAFETY: the mapping has `N` entries from `desc` on.
        unsafe {
            (self
                .mapping
                .start()
                .add(self.layout.desc as usize)
                .cast::<T>())
            .add(index)
        }
    }

    /// For a ring that srv6d writes, which must have room: it has an entry for each of its chunks.
    #[inline]
    pub fn push(&mut self, entry: T) {
        // SAFETY: the entry is aligned, and the kernel does not read it before `publish`.
        unsafe { self.next().write(entry) }
    }

    #[inline]
    pub fn publish(&self) {
        self.word(self.layout.producer)
            .store(self.position, Release);
    }

    /// How many of the written entries the kernel has yet to take.
    #[inline]
    pub fn backlog(&self) -> u32 {
        (self.position).wrapping_sub(self.word(self.layout.consumer).load(Acquire))
    }

    /// For a ring that the kernel writes: up to `most` of its entries, which stay in it.
    #[inline]
    pub fn peek(&self, most: usize) -> impl ExactSizeIterator<Item = T> {
        let written = self.word(self.layout.producer).load(Acquire);
        let count = most.min(written.wrapping_sub(self.position) as usize);
        // SAFETY: the kernel has written the entry, and leaves it alone until it is popped.
        (0..count).map(|ahead| unsafe { self.entry(ahead).read() })
    }

    /// Gives `each` up to `most` entries, until it returns false. Returns how many it gave.
    #[inline]
    pub fn pop(&mut self, most: usize, mut each: impl FnMut(T) -> bool) -> usize {
        let (ready, mut count) = (self.peek(most).len(), 0);
        while count < ready {
            count += 1;
            // SAFETY: the kernel has written the entry, and leaves it alone until the store below.
            if !each(unsafe { self.next().read() }) {
                break;
            }
        }
        if count > 0 {
            self.word(self.layout.consumer)
                .store(self.position, Release);
        }
        count
    }
}
