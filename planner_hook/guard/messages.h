/*
 * messages.h
 *	  What the guard's C records, and what its Python decides.
 *
 * pg_quotsel/guard/messages.py is the other half, under QS_PROTOCOL.  Every field
 * is a multiple of eight bytes, so no struct has padding.  Times are milliseconds.
 */
#ifndef QS_GUARD_MESSAGES_H
#define QS_GUARD_MESSAGES_H

#define QS_RECENT_CALLS 16
#define QS_MAX_COMPARISONS 4
#define QS_MEMORY_BYTES 384
#define QS_REASON_BYTES 192

/* Of a statement's time, the share that its trials may take. */
#define QS_TRIAL_SHARE 0.048

typedef enum QsPlanner
{
	QS_QUOTSEL,
	QS_POSTGRES,
} QsPlanner;

typedef struct QsTotals
{
	int64		calls;
	int64		cancelled;
	double		ms;
} QsTotals;

typedef struct QsCalls
{
	QsTotals	totals[2];		/* by QsPlanner */
	QsTotals	cheap;			/* the calls that were too cheap to estimate, which are in neither */
	int64		trials;
	double		trial_ms;		/* with the reviews' */
	double		slow_ms;		/* of the calls that ran for the verdict's slow_from_ms or more */
	double		waited_ms;		/* of the runs' time, that off the CPU */
	int64		overruns;		/* the latest calls in a row that were cancelled at work, not in a wait */
	double		overrun_ms;		/* the last such call's time */
	int64		recent_planner;
	int64		nrecent;		/* the calls since that one took over */
	double		recent_ms[QS_RECENT_CALLS]; /* a ring of their times */
} QsCalls;

typedef enum QsOutcome
{
	QS_SAME_PLAN,
	QS_RIVAL_FINISHED,
	QS_RIVAL_CUT_OFF,
	/* Why the other plan was not timed */
	QS_RIVAL_FAILED,
	QS_NOT_READ_ONLY,
	QS_SERIALIZABLE,
	QS_NO_SOURCE,
} QsOutcome;

/* One trial.  The rival is the planner that did not plan the call. */
typedef struct QsComparison
{
	int64		planner;		/* the call's */
	int64		outcome;
	int64		tables_changed; /* since the last trial */
	int64		cancelled;
	double		planning_ms;	/* the call's, like the next two */
	double		run_ms;
	double		cpu_ms;			/* of its run */
	double		rival_planning_ms;
	double		rival_ms;
	double		replay_ms;		/* of the call's own plan, run as the rival's was; 0 if it was not */
	int64		replay_finished;
	double		cost_ms;		/* of the whole trial */
	double		price_ms;		/* of all but its runs */
} QsComparison;

/* "At" is on the statement's own clock: the total time of its calls. */
typedef struct QsVerdict
{
	int64		planner;
	double		try_at_ms;
	int64		try_at_call;	/* but not before this one */
	double		try_changed_at_ms;	/* the same, if its tables have changed */
	double		try_from_ms;	/* a call that runs this long is tried in any case */
	double		try_from_cpu_ms;	/* and so is one that takes this much CPU time */
	double		review_at_ms;
	double		slow_from_ms;
	double		usual_ms;		/* 0 if it is not known */
	double		price_ms;		/* no trial begins with less to spend */
	double		advance_ms;		/* what trials may borrow beyond their share */
	double		cutoff;			/* the most for the rival's run, in multiples of the call's time */
	double		least_cutoff;	/* likewise the least, or the trial waits for another call */
	int64		try_first;		/* before the call, which may be cancelled */
	int64		needs_custom;	/* did we win it with a custom plan, against a generic one? */
	double		ratio;			/* PostgreSQL's time over ours; 0 if it has not been measured */
	int64		is_loss;		/* did our plan lose, and not just our planning? */
	char		reason[QS_REASON_BYTES];
	char		memory[QS_MEMORY_BYTES];	/* Python's own */
} QsVerdict;

/* A review's request is QsCalls, the last QsVerdict and the new QsComparisons.  Its reply is a QsVerdict. */

#endif							/* QS_GUARD_MESSAGES_H */
