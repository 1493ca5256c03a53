/*
 * clocks.c
 *	  Measuring time, in milliseconds.  These are bare system calls, which a signal handler may make.
 */
#include "postgres.h"

#include <sys/resource.h>
#include <time.h>

#include "base/base.h"

static double
read_clock(clockid_t clock)
{
	struct timespec now;

	clock_gettime(clock, &now);
	return now.tv_sec * 1e3 + now.tv_nsec / 1e6;
}

/* All processes read the same. */
pg_attribute_hot double
qs_milliseconds(void)
{
	return read_clock(CLOCK_MONOTONIC);
}

double
qs_cpu_milliseconds(void)
{
	return read_clock(CLOCK_THREAD_CPUTIME_ID);
}

QsStopwatch
qs_start_stopwatch(void)
{
	struct rusage usage;

	getrusage(RUSAGE_SELF, &usage);
	return (QsStopwatch) {qs_milliseconds(), qs_cpu_milliseconds(), usage.ru_nvcsw};
}

/* Waiting for a core is not the work's doing, so that is left out if the process never slept. */
double
qs_read_stopwatch(QsStopwatch start)
{
	QsStopwatch now = qs_start_stopwatch();

	return now.sleeps == start.sleeps ? now.cpu - start.cpu : now.wall - start.wall;
}
