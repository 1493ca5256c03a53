/*
 * guard.h
 *	  Timing each statement, and leaving it to PostgreSQL where that is faster.
 *
 * The README in this folder has the call tree and the locking rules.
 */
#ifndef QS_GUARD_H
#define QS_GUARD_H

#include "nodes/params.h"
#include "storage/spin.h"
#include "utils/plancache.h"

#include "guard/messages.h"
#include "lessons/lessons.h"

/* ledger.c */
#define QS_TEXT_BYTES 2048

typedef struct QsStatementKey
{
	Oid			database;		/* invalid in a free entry */
	Oid			role;
	uint64		queryid;
} QsStatementKey;

/* All that outlasts a restart.  ledger_file.c stores it as it is, so a change needs a new format. */
typedef struct QsStatement
{
	QsStatementKey key;
	uint64		family;			/* see families.c; or 0 */
	TimestampTz used_at;
	TimestampTz decided_at;		/* when its planner last changed, or 0 */
	uint64		digest;			/* of its tables, as of its last trial; 0 before that */
	uint64		learnt_digest;	/* likewise as of the last trial of a learnt call */
	uint64		counts_key;		/* random, and part of the keys of its counts */
	int64		is_unlearnt;	/* by quotsel.unlearn() */
	QsCalls		calls;
	QsVerdict	verdict;		/* a review's request is all from calls on */
	QsWatch		watch;
	QsCourse	course;
} QsStatement;

typedef struct QsEntry
{
	slock_t		mutex;
	bool		stops_early;	/* did the last call leave its plan unfinished? */
	bool		needs_copy;		/* is its Query lost once it has been planned? */
	bool		keeps_custom;	/* have we set a generic plan of it aside? */
	bool		needs_review;	/* is Python yet to see a cancel, or a trial? */
	uint32		facts_generation;	/* when it was last seen to have an enabled table */
	uint64		last_member;	/* of a family: the queryid of its last call, for the log */
	double		least_planning_ms;
	double		digest_at_ms;	/* the statement's time when its tables were last looked at */
	TimestampTz claimed_until;	/* by the one process that may try or review it */
	TimestampTz worker_asked_at;
	QsStatement statement;
	int			ncomparisons;
	QsComparison comparisons[QS_MAX_COMPARISONS];
	char		text[QS_TEXT_BYTES];
} QsEntry;

typedef void (*QsEntryVisitor) (const QsStatement *statement, const char *text, void *arg);

extern Size qs_ledger_size(void);
extern bool qs_ledger_attach(void);
extern bool qs_has_ledger(void);
extern QsEntry *qs_find_entry(const QsStatementKey *key);
extern bool qs_lock_entry(QsEntry *entry, const QsStatementKey *key);
extern QsEntry *qs_add_entry(const QsStatement *statement, const char *text);
extern void qs_visit_entries(QsEntryVisitor visit, void *arg);
extern void qs_remove_entries(Oid database, uint64 queryid);
extern void qs_note_new_facts(void);
extern uint32 qs_facts_generation(void);

#define qs_unlock_entry(entry) SpinLockRelease(&(entry)->mutex)
#define qs_total_ms(record) ((record)->totals[QS_QUOTSEL].ms + (record)->totals[QS_POSTGRES].ms)
#define qs_total_calls(record) ((record)->totals[QS_QUOTSEL].calls + (record)->totals[QS_POSTGRES].calls)
#define qs_spent_ms(record) (qs_total_ms(record) + (record)->totals[QS_LEARNT_CALLS].ms)
#define qs_lesson_of_planner(planner) ((QsLesson) {(planner) == QS_QUOTSEL ? QS_ESTIMATES : 0})
#define qs_other_planner(planner) ((planner) == QS_QUOTSEL ? QS_POSTGRES : QS_QUOTSEL)

/* families.c */

/* A statement's own entry, and the one that has its verdict.  They are the same unless it is in a family. */
typedef struct QsEntries
{
	QsEntry    *own;
	QsEntry    *deciding;
	QsStatementKey own_key;
	QsStatementKey deciding_key;
} QsEntries;

#define qs_is_family(statement) ((statement)->family == (statement)->key.queryid)

extern uint64 qs_family_of(const char *text, const PlannedStmt *plan);
extern void qs_find_entries(QsEntries *entries);
extern void qs_drop_decided_plans(QsStatementKey deciding, bool is_family);

/* marks.c */
typedef struct QsPlanMarks
{
	uint64		queryid;
	QsPlanner	planner;
	bool		is_cheap;		/* so that it is PostgreSQL's plan, whoever the planner is */
	bool		is_learnt;
	bool		is_watchable;
	int			cursor_options;
} QsPlanMarks;

extern void qs_mark_plan(PlannedStmt *plan, QsPlanMarks marks);
extern bool qs_read_marks(const PlannedStmt *plan, QsPlanMarks *marks);

/* ledger_file.c */
extern void qs_load_ledger(void);

/* choices.c */
#define QS_CHOICES "_choices"
#define QS_NO_CHOICE (-1)

extern Size qs_choices_size(void);
extern void qs_choices_attach(void);
extern Oid	qs_choices_table(double now);
extern int	qs_choice_of(uint64 queryid);
extern void qs_begin_choosing(void);

/* statement_text.c */
extern JumbleState *qs_find_constants(Query *query, const char *text, uint64 *queryid);
extern char *qs_shortened_text(char *text);
extern char *qs_statement_text(const char *text, int location, int length, JumbleState *constants);

/* tables.c */
extern bool qs_touches_enabled_table(const PlannedStmt *plan);
extern uint64 qs_digest_tables(const PlannedStmt *plan);

/* shape.c */
extern uint64 qs_plan_shape(const PlannedStmt *plan, int *nodes);

/* sources.c */
extern void qs_keep_query(Query *query, uint64 queryid, const char *text);
extern Query *qs_query_again(QueryDesc *call, uint64 queryid, CachedPlanSource **source);

/* read_only.c */
extern Query *qs_read_only_query(Query *query);

/* trial.c */

/* One execution of a plan that the guard follows. */
typedef struct QsCall
{
	dlist_node	link;
	MemoryContextCallback on_end;
	QueryDesc  *query;
	QsEntries	entries;
	QsPlanMarks marks;
	bool		chosen;			/* by quotsel.set_statement()? */
	bool		started;
	bool		running;
	bool		recorded;
	bool		compared;		/* by a trial before it ran, whose result waits here: */
	QsComparison comparison;
	QsWatcher  *watcher;		/* NULL unless it is watched */
	double		planning_ms;
	double		run_ms;
	double		cpu_ms;
	double		jit_ms;
	double		running_since;
	double		cpu_before;
} QsCall;

/* What a trial may spend, and on what. */
typedef struct QsAllowance
{
	double		rival_ms;		/* until the other plan is cut off, planning included */
	double		total_ms;		/* until all is over */
	double		call_ms;		/* the other plan must beat this, for the call's own to be run again; or -1 */
	uint64		rows;			/* to fetch; 0 for all */
	QsPurpose	purpose;
	QsLesson	own;
	QsLesson	rival;
	uint64		counts_key;
	const int64 *beaten;		/* the shapes of plans that are not worth a run; or NULL */
} QsAllowance;

extern bool qs_is_trying(void);
extern void qs_tag_trial_plan(PlannedStmt *plan);
extern void qs_try_other_plan(QsCall *call, QsAllowance allowance, QsComparison *result);

/* review.c */
extern bool qs_claim_entry(QsEntry *entry, const QsStatementKey *key, double milliseconds);
extern void qs_release_entry(QsEntry *entry, const QsStatementKey *key);
extern void qs_review_if_needed(QsEntry *entry, const QsStatementKey *key, double spare_ms);
extern void qs_review_waiting(void);
extern void qs_off_the_clock(QsWork work, void *arg, double milliseconds);

/* schedule.c */
extern QsVerdict qs_first_verdict(void);
extern bool qs_is_due(const QsEntry *entry, const QsCall *call);
extern void qs_add_comparison(QsEntry *entry, const QsCall *call, bool cancelled);
extern double qs_try_if_due(QsCall *call, uint64 rows);
extern void qs_finish_call(QsCall *call, uint64 rows);

/* calls.c */
extern void qs_calls_init(void);
extern void qs_note_planning(uint64 queryid, double milliseconds);
extern bool qs_record_call(QsCall *call, bool cancelled, bool finished);

/* verdicts.c */

/* What the guard knows of a query while it is planned. */
typedef struct QsLookup
{
	QsEntries	entries;
	QsPlanner	planner;
	bool		chosen;
	bool		needs_custom;
	bool		had_python;		/* or else its planning may include Python's start */
	Oid			choices;		/* their table; invalid if the guard keeps out */
	JumbleState *constants;
	double		started_at;
	ParamListInfo parameters;	/* the caller sets this */
	bool		has_lesson;		/* does the statement? */
	bool		is_learnt;		/* is it for this call? */
	bool		watching;
	bool		has_settings;	/* among its values */
	QsLesson	lesson;
	QsCounts	counts;
} QsLookup;

extern bool qs_look_up(QsLookup *lookup, Query *query, const char *text);
extern void qs_look_closer(QsLookup *lookup, Query *query, const char *text);
extern void qs_follow_plan(QsLookup *lookup, QsPlanning *planning, PlannedStmt *plan, const char *text, int options,
						   bool is_generic);
extern void qs_planning_failed(QsLookup *lookup, const char *text);
extern char *qs_explain_verdict(QsLookup *lookup, Query *query);

/* course.c */
#define qs_has_lesson(statement) ((statement)->course.is_kept && (statement)->calls.failures < QS_MOST_FAILURES)

extern QsCourse qs_first_course(void);
extern QsCourse qs_ended_course(void);
extern bool qs_is_watch_due(const QsStatement *statement);
extern bool qs_is_course_due(const QsStatement *statement);
extern void qs_consult_course(QsLookup *lookup, Query *query);
extern void qs_plan_as_decided(QsPlanning *planning, const QsLookup *lookup);
extern void qs_record_watch(QsCall *call, bool cancelled);
extern double qs_after_ms(const QsStatement *statement);
extern void qs_end_course(QsStatementKey own_key);

#endif							/* QS_GUARD_H */
