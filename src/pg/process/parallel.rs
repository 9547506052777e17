//! Shares numbered tasks between this process and PostgreSQL's parallel workers.

use crate::pg::errors::relay::relaying_errors;
use pgrx::pg_sys;
use std::ffi::CStr;
use std::sync::atomic::{AtomicUsize, Ordering};

const HEADER_KEY: u64 = 1;
const JOB_KEY: u64 = 2;
const QUEUES_KEY: u64 = 3;
const QUEUE_BYTES: usize = 256 << 10;

#[repr(C)]
struct Header {
    next_task: AtomicUsize,
    tasks: usize,
    job_bytes: usize,
}

/// The numbers of the tasks that fall to this process, ascending.
pub struct Tasks<'a>(&'a Header);

impl Iterator for Tasks<'_> {
    type Item = usize;

    fn next(&mut self) -> Option<usize> {
        Some(self.0.next_task.fetch_add(1, Ordering::Relaxed)).filter(|&task| task < self.0.tasks)
    }
}

/// Asks for `workers` that start at the library's function `entry` and get `job`, and runs `own` here.
/// Returns its result and the reply of each worker that started. They inherit the active snapshot.
pub fn share_out<T>(
    entry: &CStr,
    workers: usize,
    job: &[u8],
    tasks: usize,
    in_leader: impl FnOnce(Tasks) -> T,
) -> (T, Vec<Vec<u8>>) {
    // SAFETY: the sequence of README.parallel. Each chunk is used within the size allocated for it, while
    // the segment is mapped. After an error, the rollback ends the workers and leaves parallel mode.
    unsafe {
        pg_sys::EnterParallelMode();
        let context = pg_sys::CreateParallelContext(c"cardest".as_ptr(), entry.as_ptr(), workers as i32);
        let chunks =
            [(HEADER_KEY, size_of::<Header>()), (JOB_KEY, job.len()), (QUEUES_KEY, workers * QUEUE_BYTES)];
        for (_, bytes) in chunks {
            (*context).estimator.space_for_chunks += bytes.next_multiple_of(pg_sys::ALIGNOF_BUFFER as usize);
            (*context).estimator.number_of_keys += 1;
        }
        pg_sys::InitializeParallelDSM(context);
        let [header, shared_job, queues] = chunks.map(|(key, bytes)| {
            let chunk = pg_sys::shm_toc_allocate((*context).toc, bytes);
            pg_sys::shm_toc_insert((*context).toc, key, chunk);
            chunk
        });
        let header = header.cast::<Header>();
        header.write(Header { next_task: AtomicUsize::new(0), tasks, job_bytes: job.len() });
        shared_job.cast::<u8>().copy_from_nonoverlapping(job.as_ptr(), job.len());
        let open_queue = |worker: usize| {
            let queue = pg_sys::shm_mq_create(queues.byte_add(worker * QUEUE_BYTES), QUEUE_BYTES);
            pg_sys::shm_mq_set_receiver(queue, pg_sys::MyProc);
            pg_sys::shm_mq_attach(queue, (*context).seg, std::ptr::null_mut())
        };
        let queues: Vec<_> = (0..(*context).nworkers as usize).map(open_queue).collect();
        pg_sys::LaunchParallelWorkers(context);

        let result = in_leader(Tasks(&*header));
        let launched = (*context).nworkers_launched as usize;
        let mut replies = Vec::new();
        for (worker, queue) in queues.into_iter().enumerate() {
            let (mut length, mut data) = (0, std::ptr::null_mut());
            if worker < launched {
                pg_sys::shm_mq_set_handle(queue, (*(*context).worker.add(worker)).bgwhandle);
                if pg_sys::shm_mq_receive(queue, &mut length, &mut data, false)
                    == pg_sys::shm_mq_result::SHM_MQ_SUCCESS
                {
                    replies.push(std::slice::from_raw_parts(data.cast::<u8>(), length).to_vec());
                }
            }
            pg_sys::shm_mq_detach(queue);
        }
        // This raises the error of a worker that failed.
        pg_sys::WaitForParallelWorkersToFinish(context);
        assert_eq!(replies.len(), launched, "a parallel worker ended without a reply");
        pg_sys::DestroyParallelContext(context);
        pg_sys::ExitParallelMode();
        (result, replies)
    }
}

/// The worker's side of `share_out`. `work` takes the job, and returns the reply.
///
/// # Safety
/// The arguments are those that the server passed to the entry function.
pub unsafe fn serve(
    segment: *mut pg_sys::dsm_segment,
    toc: *mut pg_sys::shm_toc,
    work: fn(&[u8], Tasks) -> Vec<u8>,
) {
    // SAFETY: the chunks that `share_out` filled. A leader that has left needs no reply.
    unsafe {
        let [header, job, queues] =
            [HEADER_KEY, JOB_KEY, QUEUES_KEY].map(|key| pg_sys::shm_toc_lookup(toc, key, false));
        let header = &*header.cast::<Header>();
        let queue = queues.byte_add(pg_sys::ParallelWorkerNumber as usize * QUEUE_BYTES).cast();
        pg_sys::shm_mq_set_sender(queue, pg_sys::MyProc);
        let queue = pg_sys::shm_mq_attach(queue, segment, std::ptr::null_mut());
        let reply =
            relaying_errors(|| work(std::slice::from_raw_parts(job.cast(), header.job_bytes), Tasks(header)));
        pg_sys::shm_mq_send(queue, reply.len(), reply.as_ptr().cast(), false, true);
    }
}
