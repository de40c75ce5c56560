//! DataFusion's spill files, as parts of one file that has no name. So none outlives a kill, and none takes a descriptor.

use std::io::{self, Write};
use std::pin::Pin;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::error::Result;
use datafusion::execution::{self, SpillWriter, TempFileFactory};
use futures::{Stream, stream};
use minuet_executor::{SpillFile, Spilled};
use parking_lot::RwLock;

use crate::error::external;

const READ_BYTES: u64 = 128 << 10;

pub struct SpillSpace(pub Arc<SpillFile>);

#[derive(Clone)]
struct Part(Arc<RwLock<Spilled>>);

impl TempFileFactory for SpillSpace {
    fn create_temp_file(&self, _: &str) -> Result<Arc<dyn execution::SpillFile>> {
        Ok(Arc::new(Part(Arc::new(Spilled::new(self.0.clone()).into()))))
    }
}

impl execution::SpillFile for Part {
    fn size(&self) -> Option<u64> {
        Some(self.0.read().length())
    }

    /// It reads as far as has been written by the time that it gets there.
    fn read_stream(&self) -> Result<Pin<Box<dyn Stream<Item = Result<Bytes>> + Send>>> {
        let (part, mut offset) = (self.clone(), 0);
        Ok(Box::pin(stream::iter(std::iter::from_fn(move || {
            let (spilled, start) = (part.0.read(), offset);
            offset = spilled.length().min(start + READ_BYTES);
            let mut bytes = vec![0; (offset - start) as usize];
            (offset > start).then(|| spilled.read(start, &mut bytes).map(|()| bytes.into()).map_err(external))
        }))))
    }

    fn open_writer(&self) -> Result<Box<dyn SpillWriter>> {
        Ok(Box::new(self.clone()))
    }
}

impl Write for Part {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write().append(bytes).map(|()| bytes.len()).map_err(io::Error::other)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl SpillWriter for Part {
    fn finish(&mut self) -> Result<()> {
        Ok(())
    }
}
