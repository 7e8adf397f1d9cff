/* A kernel's call, and the pool of threads that runs its parallel loops.
 *
 * The calling thread starts on a loop at once, and workers join it as they wake, so it never waits for one that has no
 * core. An idle worker stays awake for a moment, then sleeps, and ends after a while. Any number of threads may run
 * loops at the same time.
 */

typedef struct Link Link;

/* What every kernel is given first. The Python method that calls a kernel works out how much scratch it needs. */
typedef struct {
    float *out;
    size height;
    size width;
    size channels; /* `out` is [height,width,channels] */
    const Link *chain;
    size threads;
    float *scratch;          /* in a task, this thread's own */
    size scratch_size;       /* floats of scratch for each thread */
    size chain_scratch_size; /* the chain's part of that; the kernel has the rest */
} Call;

INLINE float *kernel_scratch(const Call *call) {
    return call->scratch + call->chain_scratch_size;
}

/* The body of a parallel loop. It does `count` iterations, starting at `first`. */
typedef void Task(const Call *call, const void *arguments, size first, size count);

/* A running loop. It lives on its caller's stack. */
typedef struct Loop {
    const Call *call;
    Task *task;
    const void *arguments;
    size count;
    size chunk;
    size next;         /* the first iteration that no thread has taken; atomic */
    size vacancies;    /* how many more workers may join */
    size workers;      /* how many are running it now */
    Condition drained; /* signalled when `workers` falls to 0 */
    struct Loop *older;
} Loop;

#define IDLE_SECONDS 2
/* How often a waiting thread yields before it sleeps, which takes about a millisecond. A network's kernels follow each
 * other more closely than that, and a virtual machine can take longer to wake a core than a kernel takes to run. */
#define YIELDS 3000

/* `lock` guards all of this, and every field of a running loop that changes, except `next`. */
static struct Pool {
    Lock lock;
    Condition work;
    Loop *newest; /* the list of loops that workers may join */
    size workers; /* how many exist */
    size opened;  /* how many loops there have been; read atomically without the lock */
    size wanted;  /* how many the running loops could use */
} pool = {.lock = NEW_LOCK, .work = NEW_CONDITION};

#ifndef _WIN32
/* A forked child has only the thread that forked it, so it starts with an empty pool. */
static void empty_pool(void) {
    pool = (struct Pool){.lock = NEW_LOCK, .work = NEW_CONDITION};
}

static __attribute__((constructor)) void prepare_for_forks(void) {
    pthread_atfork(NULL, NULL, empty_pool);
}
#endif

/* Takes chunks of the loop until none is left. Each of its threads has its own `index`, and so its own scratch.
 * A thread takes a long run of chunks at first, since neighbours share their inputs, and each prefetches for the next.
 * The runs shrink towards the end, so that all threads finish together. */
static void run_chunks(Loop *loop, size index) {
    Call call = *loop->call;
    call.scratch += index * call.scratch_size;
    for (;;) {
        size left = (loop->count - __atomic_load_n(&loop->next, __ATOMIC_RELAXED)) / loop->chunk;
        size run = max_size(left / (2 * call.threads), 1) * loop->chunk;
        size first = __atomic_fetch_add(&loop->next, run, __ATOMIC_RELAXED);
        if (first >= loop->count) {
            return;
        }
        for (size end = min_size(first + run, loop->count); first < end; first += loop->chunk) {
            loop->task(&call, loop->arguments, first, min_size(loop->chunk, end - first));
        }
    }
}

static Loop *loop_with_vacancy(void) {
    Loop *loop = pool.newest;
    while (loop && !loop->vacancies) {
        loop = loop->older;
    }
    return loop;
}

/* The lock is only ever held for a moment, so it is not worth sleeping for at first. */
static void lock_pool(void) {
    for (int i = 0; i < YIELDS; i++) {
        if (try_lock(&pool.lock)) {
            return;
        }
        yield_core();
    }
    lock(&pool.lock);
}

/* Gives up the lock until `value` changes, or for a moment at most, and stays awake. */
static void watch(const size *value) {
    size before = *value;
    unlock(&pool.lock);
    for (int i = 0; i < YIELDS && __atomic_load_n(value, __ATOMIC_RELAXED) == before; i++) {
        yield_core();
    }
    lock_pool();
}

static void run_worker(void) {
    lock(&pool.lock);
    for (;;) {
        if (!loop_with_vacancy()) {
            watch(&pool.opened);
        }
        Loop *loop = loop_with_vacancy();
        if (!loop) {
            /* Loops count on the workers that exist, so one may end only while it is not wanted. */
            if (!wait_at_most(&pool.work, &pool.lock, IDLE_SECONDS) && pool.workers > pool.wanted) {
                break;
            }
            continue;
        }
        size index = loop->vacancies--;
        __atomic_add_fetch(&loop->workers, 1, __ATOMIC_RELAXED);
        unlock(&pool.lock);
        run_chunks(loop, index);
        lock_pool();
        if (__atomic_sub_fetch(&loop->workers, 1, __ATOMIC_RELAXED) == 0) {
            wake_one(&loop->drained);
        }
    }
    pool.workers--;
    unlock(&pool.lock);
}

/* Offers the loop to `helpers` workers. If the system refuses new threads, the loop runs on those that there are. */
static void open_loop(Loop *loop, size helpers) {
    lock_pool();
    __atomic_add_fetch(&pool.opened, 1, __ATOMIC_RELAXED);
    loop->vacancies = helpers;
    loop->older = pool.newest;
    pool.newest = loop;
    pool.wanted += helpers;
    while (pool.workers < pool.wanted && start_thread(run_worker)) {
        pool.workers++;
    }
    unlock(&pool.lock);
    for (size i = 0; i < helpers; i++) {
        wake_one(&pool.work);
    }
}

/* Lets no more workers join the loop, and waits for those that did. */
static void close_loop(Loop *loop, size helpers) {
    lock_pool();
    Loop **entry = &pool.newest;
    while (*entry != loop) {
        entry = &(*entry)->older;
    }
    *entry = loop->older;
    for (size waits = loop->workers; waits > 0 && loop->workers; waits--) {
        watch(&loop->workers);
    }
    while (loop->workers) {
        wait_at_most(&loop->drained, &pool.lock, IDLE_SECONDS);
    }
    pool.wanted -= helpers;
    unlock(&pool.lock);
    destroy_condition(&loop->drained);
}

/* Runs `task` on iterations 0 to `count`, in chunks of `chunk`, on up to `call->threads` threads.
 * The chunks are the same on any number of threads. */
static void parallel_for(const Call *call, Task *task, const void *arguments, size count, size chunk) {
    Loop loop = {call, task, arguments, count, chunk, .drained = NEW_CONDITION};
    size helpers = min_size(call->threads, divide_up(count, chunk)) - 1;
    if (helpers > 0) {
        open_loop(&loop, helpers);
    }
    run_chunks(&loop, 0);
    if (helpers > 0) {
        close_loop(&loop, helpers);
    }
}
