//! Where backups lie: a directory, or a bucket of an S3-compatible store.

use std::fs::{self, File};
use std::io::{self, Cursor, Read, Write};
use std::path::PathBuf;
use std::sync::Arc;

use futures::StreamExt;
use minuet_types::{Error, Result, bail, error};
use object_store::aws::AmazonS3Builder;
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::prefix::PrefixStore;
use object_store::{ObjectStore, ObjectStoreExt, PutMode, WriteMultipart};
use tokio::runtime::{Builder, Runtime};

/// S3 takes 10,000 parts, so a backup can have 640 GB.
const PART_BYTES: usize = 64 << 20;
const PARTS_IN_FLIGHT: usize = 2;

pub struct Place {
    pub name: String,
    store: Arc<dyn ObjectStore>,
    /// Set for a directory, whose files the store does not sync.
    directory: Option<PathBuf>,
    runtime: Runtime,
}

impl Place {
    /// A bucket's credentials, region and endpoint come from the `AWS_*` variables.
    pub fn open(name: &str, may_create: bool) -> Result<Place> {
        let failed = |cause: &dyn std::fmt::Display| error!(IO_ERROR, "could not open {name}: {cause}");
        let runtime = Builder::new_multi_thread()
            .worker_threads(PARTS_IN_FLIGHT)
            .enable_all()
            .build()
            .map_err(|cause| failed(&cause))?;
        let (store, directory): (Arc<dyn ObjectStore>, _) = match name.split_once("://") {
            Some(("s3", rest)) => {
                let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
                let bucket =
                    AmazonS3Builder::from_env().with_bucket_name(bucket).build().map_err(|cause| failed(&cause))?;
                (Arc::new(PrefixStore::new(bucket, prefix)), None)
            }
            Some(_) => {
                bail!(INVALID_PARAMETER_VALUE, "a backup's place is a directory or s3://bucket/prefix, not {name}")
            }
            None => {
                let found = if may_create { fs::create_dir_all(name) } else { fs::read_dir(name).map(drop) };
                found.map_err(|cause| failed(&cause))?;
                (Arc::new(LocalFileSystem::new_with_prefix(name).map_err(|cause| failed(&cause))?), Some(name.into()))
            }
        };
        Ok(Place { name: name.to_owned(), store, directory, runtime })
    }

    pub fn failure(&self, file: &str, cause: impl std::fmt::Display) -> Error {
        error!(IO_ERROR, "{}/{file}: {cause}", self.name.trim_end_matches('/'))
    }

    /// Each file's name and size.
    pub fn list(&self) -> Result<Vec<(String, u64)>> {
        let listing =
            self.runtime.block_on(self.store.list_with_delimiter(None)).map_err(|cause| self.failure("", cause))?;
        Ok(listing.objects.into_iter().map(|each| (each.location.to_string(), each.size)).collect())
    }

    /// Fails if the file exists.
    pub fn create(&self, file: &str, bytes: Vec<u8>) -> Result<()> {
        let path = Path::from(file);
        let put = self.store.put_opts(&path, bytes.into(), PutMode::Create.into());
        self.runtime.block_on(put).map_err(|cause| self.failure(file, cause))?;
        self.sync(file)
    }

    /// The file appears only once `fill` has succeeded.
    pub fn upload<T>(&self, file: &str, fill: impl FnOnce(&mut dyn Write) -> Result<T>) -> Result<T> {
        let parts = self
            .runtime
            .block_on(self.store.put_multipart(&Path::from(file)))
            .map_err(|cause| self.failure(file, cause))?;
        let mut upload =
            Upload { runtime: &self.runtime, parts: WriteMultipart::new_with_chunk_size(parts, PART_BYTES) };
        match fill(&mut upload) {
            Ok(filled) => {
                self.runtime.block_on(upload.parts.finish()).map_err(|cause| self.failure(file, cause))?;
                self.sync(file).map(|()| filled)
            }
            Err(error) => {
                // The first failure is the one to report.
                let _ = self.runtime.block_on(upload.parts.abort());
                Err(error)
            }
        }
    }

    pub fn download(&self, file: &str) -> Result<impl Read> {
        let object =
            self.runtime.block_on(self.store.get(&Path::from(file))).map_err(|cause| self.failure(file, cause))?;
        let mut stream = {
            let _entered = self.runtime.enter();
            object.into_stream()
        };
        let pieces = std::iter::from_fn(move || self.runtime.block_on(stream.next()));
        Ok(Download {
            pieces: pieces.map(|piece| piece.map(Vec::from).map_err(io::Error::other)),
            piece: Cursor::default(),
        })
    }

    fn sync(&self, file: &str) -> Result<()> {
        let paths = self.directory.iter().flat_map(|directory| [directory.join(file), directory.clone()]);
        paths.into_iter().try_for_each(|path| File::open(path)?.sync_all()).map_err(|cause| self.failure(file, cause))
    }
}

struct Upload<'r> {
    runtime: &'r Runtime,
    parts: WriteMultipart,
}

impl Write for Upload<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.runtime.block_on(async {
            self.parts.wait_for_capacity(PARTS_IN_FLIGHT).await.map_err(io::Error::other)?;
            self.parts.write(bytes);
            Ok(bytes.len())
        })
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct Download<I> {
    pieces: I,
    piece: Cursor<Vec<u8>>,
}

impl<I: Iterator<Item = io::Result<Vec<u8>>>> Read for Download<I> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.piece.position() == self.piece.get_ref().len() as u64 {
            let Some(next) = self.pieces.next() else { return Ok(0) };
            self.piece = Cursor::new(next?);
        }
        self.piece.read(buffer)
    }
}
