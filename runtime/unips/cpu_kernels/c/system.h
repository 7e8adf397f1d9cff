/* Locks, condition variables and threads, under the same names on Windows and on POSIX systems.
 *
 * wait_at_most  Sleeps until it is woken, and returns false if the time runs out first.
 * yield_core    Lets any other thread that is ready have this core.
 * start_thread  Runs a function on a detached thread, and returns false if the system refuses.
 */

#include <stdbool.h>

typedef void Function(void);

#ifdef _WIN32

#define WIN32_LEAN_AND_MEAN
#define NOGDI
#include <windows.h>

typedef SRWLOCK Lock;
typedef CONDITION_VARIABLE Condition;
#define NEW_LOCK SRWLOCK_INIT
#define NEW_CONDITION CONDITION_VARIABLE_INIT
#define lock(mutex) AcquireSRWLockExclusive(mutex)
#define unlock(mutex) ReleaseSRWLockExclusive(mutex)
#define wake_one(condition) WakeConditionVariable(condition)
#define destroy_condition(condition)
#define try_lock(mutex) TryAcquireSRWLockExclusive(mutex)
#define yield_core() SwitchToThread()

static bool wait_at_most(Condition *condition, Lock *mutex, int seconds) {
    return SleepConditionVariableSRW(condition, mutex, 1000 * seconds, 0);
}

static DWORD WINAPI enter_thread(void *function) {
    ((Function *)function)();
    return 0;
}

static bool start_thread(Function *function) {
    HANDLE thread = CreateThread(NULL, 0, enter_thread, (void *)function, 0, NULL);
    if (thread) {
        CloseHandle(thread);
    }
    return thread != NULL;
}

#else

#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <time.h>

typedef pthread_mutex_t Lock;
typedef pthread_cond_t Condition;
#define NEW_LOCK PTHREAD_MUTEX_INITIALIZER
#define NEW_CONDITION PTHREAD_COND_INITIALIZER
#define lock(mutex) pthread_mutex_lock(mutex)
#define unlock(mutex) pthread_mutex_unlock(mutex)
#define wake_one(condition) pthread_cond_signal(condition)
#define destroy_condition(condition) pthread_cond_destroy(condition)
#define try_lock(mutex) (pthread_mutex_trylock(mutex) == 0)
#define yield_core() sched_yield()

static bool wait_at_most(Condition *condition, Lock *mutex, int seconds) {
    struct timespec deadline;
    clock_gettime(CLOCK_REALTIME, &deadline);
    deadline.tv_sec += seconds;
    return pthread_cond_timedwait(condition, mutex, &deadline) == 0;
}

static void *enter_thread(void *function) {
    ((Function *)function)();
    return NULL;
}

/* The new thread blocks every signal, so that the host program's own threads receive them. */
static bool start_thread(Function *function) {
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    pthread_t thread;
    bool started = pthread_create(&thread, NULL, enter_thread, (void *)function) == 0;
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    if (started) {
        pthread_detach(thread);
    }
    return started;
}

#endif
