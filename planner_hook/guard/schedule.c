/*
 * schedule.c
 *	  Beginning a trial when the verdict asks for one, within two bounds that no verdict can lift.
 */
#include "postgres.h"

#include "access/xlog.h"
#include "utils/float.h"

#include "guard/guard.h"

/*
 * The first bound: no trial makes a call take over 2.5 times its usual time plus
 * 5 ms.  Cutting a plan off takes a while, so we aim lower.
 */
#define MOST_FACTOR 2.5
#define MOST_MS 5
#define AIMED_FACTOR 2.3
#define AIMED_MS 2.5

/* On a standby, a conflict with recovery waits for a trial to end. */
#define STANDBY_MS 1000

/* Before Python has seen a statement: a trial's least cost, and a cut-off that finds only large losses. */
#define FIRST_PRICE_MS 0.1
#define FIRST_CUTOFF 0.06

/* The cut-off when there is no time for a whole run. */
#define SHORT_CUTOFF 0.12

/* A statement of a few microseconds would take thousands of calls to earn that, so at this call it borrows. */
#define FIRST_TRIAL_BY 17

/* What the trial of a slow call of PostgreSQL's may borrow, besides the time to start Python. */
#define SLOW_LOAN_MS 10

/* A retest that is out of its turn looks for a loss of ten times at least.  Otherwise a tie is a loss. */
#define LEAST_RETEST_CUTOFF 0.1
#define RETEST_CUTOFF 1.15

/* Sending a row to the client takes up to this long, and may take this share of a call that is not replayed. */
#define ROW_MS 0.002
#define MOST_OUTPUT 0.05

/* Looking at a statement's tables takes a microsecond for each. */
#define DIGEST_EVERY_MS 2

typedef struct Job
{
	QsCall	   *call;
	QsAllowance allowance;
	uint64		digest;
} Job;

QsVerdict
qs_first_verdict(void)
{
	double		never = get_float8_infinity();

	return (QsVerdict) {.planner = QS_QUOTSEL, .try_changed_at_ms = never, .try_from_ms = never, .try_from_cpu_ms = never,
		.review_at_ms = never, .slow_from_ms = never, .price_ms = FIRST_PRICE_MS, .cutoff = FIRST_CUTOFF, .reason = "it has not been tried yet"};
}

/* The second bound: all its trials take a share of a statement's time. */
static double
earned_ms(const QsStatement *statement)
{
	return QS_TRIAL_SHARE * qs_spent_ms(&statement->calls) - statement->calls.trial_ms;
}

static double
credit(const QsStatement *statement)
{
	double		earned = earned_ms(statement) + statement->verdict.advance_ms;

	return statement->calls.trials == 0 && qs_total_calls(&statement->calls) >= FIRST_TRIAL_BY ? Max(earned, 2 * FIRST_PRICE_MS) : earned;
}

static bool
is_notably_slow(const QsCall *call, const QsVerdict *verdict)
{
	return call->run_ms >= verdict->try_from_ms || call->cpu_ms >= verdict->try_from_cpu_ms;
}

static bool
has_come_round(const QsStatement *statement)
{
	return qs_total_ms(&statement->calls) >= statement->verdict.try_at_ms &&
		qs_total_calls(&statement->calls) >= statement->verdict.try_at_call;
}

static bool
is_time_to_look(const QsEntry *entry, const QsCall *call)
{
	const QsStatement *statement = &entry->statement;

	return qs_spent_ms(&statement->calls) >= entry->digest_at_ms + DIGEST_EVERY_MS &&
		(call->marks.is_learnt ? qs_spent_ms(&statement->calls) >= statement->course.retest_changed_at_ms :
		 qs_total_ms(&statement->calls) >= statement->verdict.try_changed_at_ms);
}

static bool
has_candidate(const QsStatement *statement, const QsCall *call)
{
	const QsCandidate *candidate = &statement->course.candidates[call->marks.is_learnt];

	return candidate->cutoff > 0 && qs_auto_learn && qs_spent_ms(&statement->calls) >= candidate->at_ms &&
		earned_ms(statement) + candidate->advance_ms >= candidate->cutoff * (call->planning_ms + call->run_ms);
}

static bool
is_retest_due(const QsStatement *statement, const QsCall *call)
{
	return qs_spent_ms(&statement->calls) >= statement->course.retest_at_ms ||
		call->planning_ms + call->run_ms >= statement->course.retest_from_ms;
}

/* Might there be more to do after this call?  The entry is locked, and every call comes here, so this is quick. */
pg_attribute_hot bool
qs_is_due(const QsEntry *entry, const QsCall *call)
{
	const QsVerdict *verdict = &entry->statement.verdict;

	if (entry->needs_review)
		return true;
	if (call->marks.is_learnt)
		return has_candidate(&entry->statement, call) || is_retest_due(&entry->statement, call) || is_time_to_look(entry, call);
	if (call->chosen || call->marks.planner != verdict->planner)
		return false;

	/* A short call has no time to start Python, which our plan would need. */
	if (verdict->planner == QS_POSTGRES && (AIMED_FACTOR - 1) * (call->planning_ms + call->run_ms) + AIMED_MS < qs_python_start_time())
		return false;
	return is_notably_slow(call, verdict) ||
		(has_come_round(&entry->statement) && credit(&entry->statement) >= verdict->price_ms) ||
		is_time_to_look(entry, call) || has_candidate(&entry->statement, call);
}

/* Return the time that a trial may add to a call. */
static double
spare_time(const QsCall *call, double usual_ms)
{
	double		call_ms = call->started ? call->planning_ms + call->run_ms : usual_ms;
	double		spare = (AIMED_FACTOR - 1) * call_ms + AIMED_MS;

	/* A call that is past the bound without us has other values, or waited.  Its CPU time tells which. */
	if (call_ms > MOST_FACTOR * usual_ms + MOST_MS)
		spare = (AIMED_FACTOR - 1) * Max(call->cpu_ms, usual_ms) + AIMED_MS;
	else
		spare = Min(spare, AIMED_FACTOR * usual_ms + AIMED_MS - call_ms);
	return RecoveryInProgress() ? Min(spare, STANDBY_MS) : spare;
}

static int
compare_times(const void *a, const void *b)
{
	return (*(const double *) a > *(const double *) b) - (*(const double *) a < *(const double *) b);
}

/* Return the median of the latest calls.  The verdict's may be long out of date. */
static double
usual_time(const QsStatement *statement, const QsCall *call)
{
	const QsCalls *calls = &statement->calls;
	int			count = call->marks.is_learnt ? Min(calls->totals[QS_LEARNT_CALLS].calls, QS_RECENT_LEARNT_CALLS) :
		Min(calls->nrecent, QS_RECENT_CALLS);
	double		times[QS_RECENT_CALLS] = {0};

	memcpy(times, call->marks.is_learnt ? calls->learnt_ms : calls->recent_ms, count * sizeof(double));
	qsort(times, count, sizeof(double), compare_times);
	return times[Max(count - 1, 0) / 2];
}

/* Set what a trial of this call may spend, and return whether there is to be one. */
static bool
allow_trial(const QsStatement *statement, Job *job, bool tables_changed)
{
	const QsCall *call = job->call;
	const QsVerdict *verdict = &statement->verdict;
	double		usual_ms = usual_time(statement, call);
	double		call_ms = call->started ? call->planning_ms + call->run_ms : usual_ms;
	double		funds = credit(statement);
	bool		is_slow = is_notably_slow(call, verdict);
	double		price = Max(verdict->price_ms, call->entries.deciding->least_planning_ms / (call->planning_ms > 0 ? 2 : 1));

	job->allowance.total_ms = spare_time(call, usual_ms);
	job->allowance.own = qs_lesson_of_planner(call->marks.planner);
	job->allowance.rival = qs_lesson_of_planner(qs_other_planner(call->marks.planner));

	/* A statement that runs once must not pay. */
	if (call->chosen || call->marks.is_learnt || call->marks.planner != verdict->planner ||
		qs_total_calls(&statement->calls) + !call->recorded < 2 || !(is_slow || has_come_round(statement) || tables_changed))
		return false;

	/* Our plan needs Python.  To find out that it would have spared a slow call, a trial may borrow. */
	if (call->marks.planner == QS_POSTGRES)
		price += qs_python_start_time();
	if (call->marks.planner == QS_POSTGRES && is_slow && funds > -SLOW_LOAN_MS)
		funds = Max(funds, 0) + Min(call->run_ms, SLOW_LOAN_MS + qs_python_start_time());

	/* A short call's rival gets a little more, to show whether a rare gain pays for all the planning. */
	job->allowance.rival_ms = 2 * price + verdict->cutoff * call_ms + (verdict->cutoff >= 1 ? AIMED_MS : 0);

	/* To spend all and still not see the rival's end would starve the other trials.  Then look only for a large loss. */
	if (call->marks.planner == QS_QUOTSEL &&
		Min(funds, job->allowance.total_ms) < (verdict->least_cutoff > 0 ? verdict->least_cutoff : 1) * call_ms)
		job->allowance.rival_ms = Min(job->allowance.rival_ms, 2 * price + SHORT_CUTOFF * call_ms);
	job->allowance.rival_ms = Min(job->allowance.rival_ms, Min(funds, job->allowance.total_ms));
	job->allowance.call_ms = call->started ? call_ms : get_float8_infinity();
	return job->allowance.rival_ms >= price + (is_slow || tables_changed ? 0 : verdict->least_cutoff * call_ms);
}

/* Was a call's time all its plan's?  Then a candidate needs no replay, since real calls will judge it too. */
static bool
is_plain_read(const QsCall *call)
{
	const PlannedStmt *plan = call->query->plannedstmt;

	return call->started && plan->commandType == CMD_SELECT && !plan->hasModifyingCTE && plan->rowMarks == NIL &&
		!plan->parallelModeNeeded && call->cpu_ms >= (1 - MOST_OUTPUT) * call->run_ms &&
		call->query->estate->es_processed * ROW_MS <= MOST_OUTPUT * call->run_ms;
}

/* Likewise for a trial that the course asks for. */
static bool
allow_lesson_trial(const QsStatement *statement, Job *job, bool tables_changed)
{
	const QsCall *call = job->call;
	const QsCourse *course = &statement->course;
	const QsCandidate *candidate = &course->candidates[call->marks.is_learnt];
	QsAllowance *allowance = &job->allowance;
	double		call_ms = call->started ? call->planning_ms + call->run_ms : usual_time(statement, call);
	double		price = Max(statement->verdict.price_ms, call->planning_ms) + qs_python_start_time();
	double		funds = earned_ms(statement);
	double		least = RETEST_CUTOFF;
	double		most = RETEST_CUTOFF;

	if (call->chosen || !qs_auto_learn || (call->marks.is_learnt && !course->is_kept))
		return false;
	allowance->counts_key = statement->counts_key;
	allowance->call_ms = !call->started ? get_float8_infinity() : call_ms;
	if (call->marks.is_learnt)
		allowance->own = (QsLesson) {course->switches, course->counts};

	if (call->marks.is_learnt && (is_retest_due(statement, call) || tables_changed))
	{
		allowance->purpose = QS_RETEST;
		allowance->rival = qs_lesson_of_planner(statement->verdict.planner);
		funds += course->retest_advance_ms;
		if (call_ms >= course->retest_from_ms && funds > -SLOW_LOAN_MS - course->before_ms)
			funds = Max(funds, price + Max(Min(call_ms, SLOW_LOAN_MS), LEAST_RETEST_CUTOFF * call_ms));
		if (call_ms >= course->retest_from_ms || tables_changed)
			least = LEAST_RETEST_CUTOFF;
	}
	else if (has_candidate(statement, call))
	{
		allowance->purpose = QS_CANDIDATE;
		allowance->rival = (QsLesson) {candidate->switches, candidate->counts};
		allowance->beaten = candidate->is_new ? course->beaten : NULL;
		funds += candidate->advance_ms;
		least = most = candidate->cutoff;
		if (is_plain_read(call))
			allowance->call_ms = -1;
	}
	else
		return false;
	allowance->rival_ms = Min(2 * price + most * call_ms, Min(funds, allowance->total_ms));
	return allowance->rival_ms >= price + 0.9 * least * call_ms;
}

/* The verdict has the first claim while it is in doubt, and the course otherwise. */
static bool
choose_trial(const QsStatement *statement, Job *job, bool looks_at_tables)
{
	uint64		digest = job->call->marks.is_learnt ? statement->learnt_digest : statement->digest;
	bool		tables_changed = looks_at_tables && job->digest != digest;
	bool		is_allowed = allow_trial(statement, job, tables_changed);
	Job			for_course = *job;

	if (is_allowed && (tables_changed || statement->verdict.advance_ms > 0 || is_notably_slow(job->call, &statement->verdict)))
		return true;
	if (!allow_lesson_trial(statement, &for_course, tables_changed && digest != 0))
		return is_allowed;
	*job = for_course;
	return true;
}

static void
try_claimed(void *arg)
{
	Job		   *job = arg;
	QsCall	   *call = job->call;

	if (!qs_claim_entry(call->entries.deciding, &call->entries.deciding_key, job->allowance.total_ms))
		return;
	PG_TRY();
	{
		qs_try_other_plan(call, job->allowance, &call->comparison);
		call->compared = true;
		elog(DEBUG2, "pg_quotsel tried a call of %.3f + %.3f ms: purpose %d, switches %d, counts %d, outcome %d, rival %.3f + %.3f ms, replay %.3f ms, cost %.3f ms",
			 call->planning_ms, call->run_ms, job->allowance.purpose, (int) job->allowance.rival.switches,
			 (int) job->allowance.rival.counts, (int) call->comparison.outcome, call->comparison.rival_planning_ms,
			 call->comparison.rival_ms, call->comparison.replay_ms, call->comparison.cost_ms);
		if (qs_lock_entry(call->entries.deciding, &call->entries.deciding_key))
		{
			QsStatement *statement = &call->entries.deciding->statement;

			call->comparison.tables_changed = statement->digest != 0 && statement->digest != job->digest;
			call->entries.deciding->needs_copy |= call->comparison.outcome == QS_NO_SOURCE;
			if (job->allowance.purpose == QS_PLANNERS)
				statement->digest = job->digest;
			else
				statement->learnt_digest = job->digest;
			statement->calls.trials++;
			statement->calls.trial_ms += call->comparison.cost_ms;
			qs_unlock_entry(call->entries.deciding);
		}
		if (call->entries.own != call->entries.deciding && qs_lock_entry(call->entries.own, &call->entries.own_key))
		{
			call->entries.own->statement.calls.trials++;
			call->entries.own->statement.calls.trial_ms += call->comparison.cost_ms;
			qs_unlock_entry(call->entries.own);
		}
	}
	PG_FINALLY();
	{
		qs_release_entry(call->entries.deciding, &call->entries.deciding_key);
	}
	PG_END_TRY();
}

/*
 * Try a call that has run, or is about to, on so many rows or on all with 0.
 * Return the time that is then left for a review.
 */
double
qs_try_if_due(QsCall *call, uint64 rows)
{
	QsEntry    *entry = call->entries.deciding;
	Job			job = {call, {.rows = rows}};
	QsStatement statement;
	bool		looks_at_tables;
	bool		is_waiting;

	if (!qs_may_take_part() || qs_is_trying() || !qs_lock_entry(entry, &call->entries.deciding_key))
		return 0;
	statement = entry->statement;
	is_waiting = entry->needs_review && entry->ncomparisons > 0;
	looks_at_tables = is_time_to_look(entry, call);
	if (looks_at_tables)
		entry->digest_at_ms = qs_spent_ms(&statement.calls);
	qs_unlock_entry(entry);

	if (looks_at_tables)
		job.digest = qs_digest_tables(call->query->plannedstmt);
	if (!choose_trial(&statement, &job, looks_at_tables) || is_waiting)
		return job.allowance.total_ms;

	if (!looks_at_tables)
		job.digest = qs_digest_tables(call->query->plannedstmt);
	qs_off_the_clock(try_claimed, &job, job.allowance.total_ms);
	return job.allowance.total_ms - call->comparison.cost_ms;
}

/* Leave a call's trial for the next review.  The entry is locked. */
void
qs_add_comparison(QsEntry *entry, const QsCall *call, bool cancelled)
{
	QsComparison *comparison = &entry->comparisons[Min(entry->ncomparisons, QS_MAX_COMPARISONS - 1)];

	*comparison = call->comparison;
	comparison->planner = call->marks.planner;
	comparison->was_learnt = call->marks.is_learnt;
	comparison->cancelled = cancelled;
	comparison->planning_ms = call->planning_ms;
	comparison->run_ms = call->run_ms;
	comparison->cpu_ms = call->cpu_ms;
	entry->ncomparisons = comparison - entry->comparisons + 1;

	/* Equal plans are no news, and can wait for company if the worker must be woken. */
	entry->needs_review |= qs_python_start_time() == 0 || comparison->outcome != QS_SAME_PLAN || comparison->purpose != QS_PLANNERS ||
		entry->ncomparisons == QS_MAX_COMPARISONS;
}

/* Do what is due once a call has been recorded. */
void
qs_finish_call(QsCall *call, uint64 rows)
{
	double		spare_ms = 0;

	if (!call->compared)
	{
		spare_ms = qs_try_if_due(call, rows);
		if (call->compared && qs_lock_entry(call->entries.deciding, &call->entries.deciding_key))
		{
			qs_add_comparison(call->entries.deciding, call, false);
			qs_unlock_entry(call->entries.deciding);
		}
	}

	/* Starting Python is a cost of trials too, which only a rival's win is worth borrowing for. */
	if (!(call->compared && call->comparison.replay_ms > 0))
		spare_ms = Min(spare_ms, credit(&call->entries.deciding->statement));
	qs_review_if_needed(call->entries.deciding, &call->entries.deciding_key, spare_ms);
}
