//! The two passes over the rows of one table, alone or with parallel workers. The results are the same.

use super::progress::Progress;
use super::reading::Reading;
use crate::pg::catalog::relation::{Lock, Relation, display_name};
use crate::pg::errors::report::Failure;
use crate::pg::process::configuration::max_maintenance_workers;
use crate::pg::process::parallel::{self, Tasks};
use crate::pg::storage::heap::Snapshot;
use crate::store::descriptor::Trace;
use cardest_core::build::{
    DomainWeights, KeptRows, Limits, PackedProfile, Profile, Profiler, Sample, Sampler,
};
use cardest_core::sketch::{SketchBuilder, SketchMerger};
use cardest_core::synopsis::PartId;
use cardest_core::value::ColumnId;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

const INTACT: &str = "a blob that this analysis wrote";

pub struct Scan {
    pub reading: Reading,
    pub snapshot: Snapshot,
}

/// What the second pass needs besides the profile.
#[derive(Clone, Serialize, Deserialize)]
pub struct Sampling {
    pub limits: Limits,
    /// For each key of the layout.
    pub domains: Vec<DomainWeights>,
    /// The number of the first row, and the rows of each segment.
    pub first_row: u64,
    pub segment_rows: Vec<u64>,
    pub sketches: Sketches,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Sketches {
    Always,
    UnlessWhole,
    Never,
}

type SketchParts = Vec<(ColumnId, Vec<u8>)>;

#[derive(Serialize, Deserialize)]
enum Job {
    Profile(Limits),
    Sample(PackedProfile, Sampling),
}

impl Scan {
    /// The profile of the rows read, their number in each segment, and their trace.
    pub fn profile(
        &self,
        limits: Limits,
        progress: &mut Progress,
    ) -> Result<(Profile, Vec<u64>, Trace), Failure> {
        if self.reading.segments == 1 {
            let (profile, trace) = self.profile_segment(0, limits, progress)?;
            let rows = profile.rows;
            return Ok((profile, vec![rows], trace));
        }
        let mut segments = match self.workers(limits, 0, progress) {
            0 => self.profile_segments(0..self.reading.segments, limits, progress),
            workers => {
                let in_leader = |tasks: Tasks| self.profile_segments(tasks, limits, progress);
                self.share_out(workers, Job::Profile(limits), in_leader).into_iter().flatten().collect()
            }
        };
        segments.sort_by_key(|segment| segment.0);
        let trace = segments.iter().fold(Trace::default(), |trace, segment| trace.with(segment.2));
        let segments: Vec<PackedProfile> = segments.into_iter().map(|segment| segment.1).collect();
        let mut profile = Profile::merge(&segments, &self.reading.layout, limits).expect(INTACT);
        let read_fraction = self.reading.read_fraction();
        if read_fraction < 1.0 {
            for (key, degrees) in profile.degrees.iter_mut().enumerate() {
                let [first, second] = [0, 1].map(|half| segments[half].degrees(key).expect(INTACT));
                degrees.estimate_seen_fraction([&first, &second], read_fraction);
            }
        }
        Ok((profile, segments.iter().map(|segment| segment.rows).collect(), trace))
    }

    fn profile_segment(
        &self,
        segment: usize,
        limits: Limits,
        progress: &mut Progress,
    ) -> Result<(Profile, Trace), Failure> {
        let (mut profiler, mut trace) = (Profiler::new(&self.reading.layout, limits), Trace::default());
        self.reading.rows(segment, &self.snapshot, progress, |row| {
            trace.add(row);
            profiler.add(row);
        })?;
        Ok((profiler.finish(), trace))
    }

    fn profile_segments(
        &self,
        segments: impl Iterator<Item = usize>,
        limits: Limits,
        progress: &mut Progress,
    ) -> Vec<(usize, PackedProfile, Trace)> {
        let profile = |segment| {
            self.profile_segment(segment, limits, progress)
                .map(|(profile, trace)| (segment, profile.pack(), trace))
        };
        segments.map(profile).collect::<Result<_, _>>().unwrap_or_else(|failure| failure.raise())
    }

    /// The sample of the rows read, and the sketches' parts.
    pub fn sample(
        &self,
        profile: &Profile,
        sampling: &Sampling,
        progress: &mut Progress,
    ) -> Result<(Sample, SketchParts), Failure> {
        let (layout, limits) = (&self.reading.layout, sampling.limits);
        let row_bytes = profile.pilot.row_bytes;
        let sample_bytes =
            (limits.affordable_rows(layout, row_bytes) as f64).min(profile.rows as f64) * row_bytes;
        // On their way to this process, rows are held as kept, as sent and as received.
        let workers = self.workers(limits, 3 * sample_bytes as usize, progress);
        if workers == 0 {
            let mut builders = Builders::new(self, profile, sampling);
            (0..self.reading.segments).try_for_each(|segment| builders.read(segment, progress))?;
            return Ok((builders.sampler.finish(), parts_of(builders.sketches)));
        }

        let in_leader = |tasks: Tasks| Builders::new(self, profile, sampling).read_all(tasks, progress);
        let (mut segments, mut merger) = (Vec::new(), SketchMerger::default());
        for (kept, sketches) in
            self.share_out(workers, Job::Sample(profile.pack(), sampling.clone()), in_leader)
        {
            if !kept.is_empty() {
                merger.add(sketches.into_iter().map(|(id, blob)| (PartId::Sketch(id), blob))).expect(INTACT);
            }
            segments.extend(kept);
        }
        segments.sort_by_key(|segment| segment.0);
        let mut sampler = Sampler::new(&self.reading.kept, profile, &sampling.domains, limits);
        segments.into_iter().for_each(|segment| sampler.absorb(segment.1));
        let mut sketches = Vec::new();
        merger.write(|part, blob| sketches.push((part.to_stored().1, blob)));
        Ok((sampler.finish(), sketches))
    }

    /// As many workers as the settings allow, and as fit in the memory that `reserved_bytes` leaves.
    fn workers(&self, limits: Limits, reserved_bytes: usize, progress: &Progress) -> usize {
        const BYTES_PER_COUNTED_KEY: usize = 24;
        const BYTES_PER_PROCESS: usize = 2 << 20;
        if progress.is_background()
            || Relation::open(self.reading.table()).is_none_or(|table| table.is_temporary())
        {
            return 0;
        }
        let layout = &self.reading.layout;
        let each =
            BYTES_PER_PROCESS + (layout.keys.len() + 1) * limits.counted_keys(layout) * BYTES_PER_COUNTED_KEY;
        let processes =
            (limits.memory_bytes.saturating_sub(reserved_bytes) / each).min(self.reading.segments);
        processes.saturating_sub(1).min(max_maintenance_workers())
    }

    /// The result of each process that took part.
    fn share_out<T: DeserializeOwned>(
        &self,
        workers: usize,
        job: Job,
        in_leader: impl FnOnce(Tasks) -> T,
    ) -> Vec<T> {
        let (job, table) = (to_bytes(&(&self.reading, job)), self.reading.table());
        let run =
            || parallel::share_out(c"cardest_parallel_main", workers, &job, self.reading.segments, in_leader);
        let (of_leader, replies) = self.snapshot.as_active(run);
        pgrx::debug1!("cardest read {} with {} parallel workers", display_name(table), replies.len());
        replies.into_iter().map(|reply| from_bytes(&reply)).chain([of_leader]).collect()
    }
}

/// The work of a parallel worker.
pub fn serve(job: &[u8], tasks: Tasks) -> Vec<u8> {
    let (reading, job): (Reading, Job) = from_bytes(job);
    Lock::Read.wait_for(reading.table());
    let scan = Scan { reading, snapshot: Snapshot::active().expect("the leader's snapshot") };
    match job {
        Job::Profile(limits) => to_bytes(&scan.profile_segments(tasks, limits, &mut Progress::silent())),
        Job::Sample(profile, sampling) => {
            let profile = profile.unpack().expect(INTACT);
            to_bytes(&Builders::new(&scan, &profile, &sampling).read_all(tasks, &mut Progress::silent()))
        }
    }
}

struct Builders<'a> {
    scan: &'a Scan,
    sampling: &'a Sampling,
    sampler: Sampler<'a>,
    sketches: SketchBuilder,
}

impl<'a> Builders<'a> {
    fn new(scan: &'a Scan, profile: &Profile, sampling: &'a Sampling) -> Self {
        let (layout, limits) = (&scan.reading.layout, sampling.limits);
        let sampler = Sampler::new(&scan.reading.kept, profile, &sampling.domains, limits);
        let needs_none = match sampling.sketches {
            Sketches::Always => false,
            Sketches::UnlessWhole => sampler.keeps_all(),
            Sketches::Never => true,
        };
        let sketches = SketchBuilder::new(layout, profile, limits, needs_none);
        Self { scan, sampling, sampler, sketches }
    }

    fn read(&mut self, segment: usize, progress: &mut Progress) -> Result<(), Failure> {
        let first_row = self.sampling.first_row + self.sampling.segment_rows[..segment].iter().sum::<u64>();
        self.sampler.skip_to(first_row);
        self.sketches.skip_to(first_row);
        self.scan.reading.rows(segment, &self.scan.snapshot, progress, |row| {
            self.sampler.add(row);
            self.sketches.add(row, self.sampler.key_hashes());
        })
    }

    fn read_all(mut self, tasks: Tasks, progress: &mut Progress) -> (Vec<(usize, KeptRows)>, SketchParts) {
        let read = |segment| {
            self.read(segment, progress).unwrap_or_else(|failure| failure.raise());
            (segment, self.sampler.take())
        };
        (tasks.map(read).collect(), parts_of(self.sketches))
    }
}

fn parts_of(sketches: SketchBuilder) -> SketchParts {
    let mut parts = Vec::new();
    sketches.write(|part, blob| parts.push((part.to_stored().1, blob)));
    parts
}

fn to_bytes(value: &impl Serialize) -> Vec<u8> {
    bincode::serde::encode_to_vec(value, bincode::config::standard()).expect("serialization into memory")
}

fn from_bytes<T: DeserializeOwned>(bytes: &[u8]) -> T {
    bincode::serde::decode_from_slice(bytes, bincode::config::standard()).expect(INTACT).0
}
