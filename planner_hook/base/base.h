/*
 * base.h
 *	  Settings, counters, catching errors, and the state of one planning.
 */
#ifndef QS_BASE_H
#define QS_BASE_H

#include "executor/execdesc.h"
#include "fmgr.h"
#include "lib/ilist.h"
#include "lib/stringinfo.h"
#include "nodes/pathnodes.h"
#include "nodes/plannodes.h"
#include "portability/instr_time.h"

#include "base/compat.h"
#include "base/protocol.h"

#define QS_SCHEMA "quotsel"

/* The locks of our tranche. */
enum
{
	QS_MAILBOX_LOCK, QS_BUDGET_LOCK, QS_TALLY_LOCK, QS_SHARED_LOCK, QS_LEDGER_LOCK, QS_COUNTS_LOCK, QS_NUM_LOCKS
};

#define QS_BIT(i) (UINT64CONST(1) << (i))

/* settings.c */
extern bool qs_enabled;
extern bool qs_guard;
extern bool qs_auto_learn;
extern bool qs_joins;
extern bool qs_startup_costs;
extern bool qs_keep_custom_plans;
extern bool qs_allow_leakproof;
extern bool qs_sample_unanalyzed;
extern double qs_probe_page_cost;
extern bool qs_cache_answers;
extern bool qs_track_activity;
extern bool qs_auto_refresh;
extern bool qs_preload_python;
extern int	qs_algorithm;
extern int	qs_max_predicates;
extern int	qs_cache_size;
extern int	qs_shared_cache_size;
extern int	qs_max_statements;
extern int	qs_fact_lifetime;
extern double qs_max_planning_time;
extern double qs_feedback_rate;
extern double qs_background_share;
extern char *qs_estimator;

extern void qs_define_settings(void);
extern const char *qs_method_name(void);
extern void qs_override_setting(const char *name, const char *value);
extern bool qs_is_enabled_by_default(void);
extern uint32 qs_switches_tag(void);
extern void qs_follow_switches(void);

/* counters.c */
typedef enum QsEvent
{
	QS_CORRECTED,
	/* Why a relation was left alone */
	QS_SWITCHED_OFF,
	QS_NOT_ENABLED,
	QS_NO_PREDICATES,
	QS_NOTHING_TO_ADD,
	QS_UNIQUE_KEY,
	QS_FEW_ROWS,
	QS_TOO_CHEAP,
	QS_UNSUPPORTED,
	QS_PROVED_EMPTY,
	QS_NOT_PERMITTED,
	QS_SYNOPSIS_UNUSABLE,
	QS_OUT_OF_TIME,
	QS_FAILED,
	/* Why a predicate was not tested on stored values */
	QS_PREDICATE_FAILED,
	QS_PREDICATE_COSTLY,
	QS_PREDICATE_UNSAFE,
	QS_PREDICATE_UNREACHED,
	/* Only counted */
	QS_JOIN_CORRECTED,
	QS_GROUPS_CORRECTED,
	QS_STARTUP_MOVED,
	QS_CUSTOM_KEPT,
	QS_CACHE_HIT,
	QS_PYTHON_CALL,
	QS_RECENT_SAMPLE,
	QS_BACKGROUND_MICROSECONDS,
	QS_FEEDBACK_QUEUED,
	QS_FEEDBACK_DROPPED,
	QS_MICROSECONDS,
} QsEvent;

#define QS_NUM_EVENTS (QS_MICROSECONDS + 1)

extern Size qs_counters_size(void);
extern void qs_counters_attach(void);
extern void qs_count(QsEvent event, uint64 amount);
extern const char *qs_event_description(QsEvent event);

/* subtransaction.c */
typedef void (*QsWork) (void *arg);

typedef struct QsIdentity
{
	Oid			user;
	int			security_context;
	int			guc_level;
} QsIdentity;

extern char *qs_catch(QsWork work, void *arg);
extern char *qs_catch_and_undo(QsWork work, void *arg);
extern bool qs_is_cancellation(const ErrorData *error);
extern QsEvent qs_failure(void);
extern QsIdentity qs_become(Oid user, int more_flags);
extern void qs_resume(QsIdentity before);

/* silence.c */

/* The one message that gets through, and only to the log. */
#define QS_INTERNAL_ERROR "pg_quotsel caught an internal error: %s"

extern void qs_silently(QsWork work, void *arg);

/* clocks.c */
typedef struct QsStopwatch
{
	double		wall;
	double		cpu;
	long		sleeps;
} QsStopwatch;

extern double qs_milliseconds(void);
extern double qs_cpu_milliseconds(void);
extern QsStopwatch qs_start_stopwatch(void);
extern double qs_read_stopwatch(QsStopwatch start);

/* confine.c */
extern bool qs_is_confining(void);
extern void qs_confine(QsWork work, void *arg, double allowance, double limit, bool *timed_out);

/* plan_cache.c */
extern uint64 qs_relation_changes;	/* counts the invalidations of any relation */

/* The tag of one statement's plans. */
#define qs_query_tag(queryid) ((uint32) (queryid) ^ (uint32) ((uint64) (queryid) >> 32))

typedef void (*QsRelationCallback) (Oid relid); /* which is invalid for all */

extern void qs_plan_cache_init(void);
extern void qs_on_relation_change(QsRelationCallback callback);
extern dlist_head *qs_saved_statements(void);
extern void qs_add_plan_item(PlannedStmt *statement, int cache, uint32 value);
extern void qs_tag_plan(PlannedStmt *statement, uint32 tag);
extern void qs_drop_plans(uint32 tag);
extern void qs_drop_plans_everywhere(Oid database, uint32 tag);
extern void qs_restart_statements(uint32 tag);
extern void qs_set_plan_aside(PlannedStmt *generic);
extern void qs_use_plan_once(PlannedStmt *statement);
extern void qs_drop_if_single_use(const PlannedStmt *statement);
extern void qs_reconsider_generic_plans(void);

/* planning.c */

/* Which counts of watched calls concern a planning. */
typedef struct QsCounts
{
	uint64		key;			/* of its statement and role; 0 if none do */
	uint32		values;			/* the hash of its call's */
	int64		watches;		/* those of so many calls are used */
	bool		is_unlike;		/* has an estimate shown that counts for other values do not apply? */
} QsCounts;

#define qs_uses_counts(planning) ((planning)->counts.watches > 0 && !(planning)->passive && qs_enabled)

#define QS_MAX_SWITCHED 8

/* The planner's settings that a lesson may change: see lessons/switches.c. */
typedef struct QsSettings
{
	bool		flags[QS_MAX_SWITCHED];
	int			limits[QS_MAX_SWITCHED];
	double		random_page_cost;
} QsSettings;

/* One call of the planner. */
typedef struct QsPlanning
{
	bool		absent;			/* for qs_plan(): keep out altogether */
	bool		skips_cheap;	/* keep out of a query that is too cheap to gain */
	PlannerInfo *cheap_root;	/* the last level that was left alone for that */
	bool		passive;		/* record PostgreSQL's estimates, change none */
	bool		tracing;		/* keep every relation and the facts behind it */
	struct QsRecording *recording;	/* where to keep its requests to Python, or NULL */
	bool		learning;		/* the statement's row counts will be kept */
	bool		watching;		/* likewise for this statement alone: see lessons/ */
	QsCounts	counts;
	int			switches;		/* a lesson's */
	bool		is_switched;	/* are they set?  Then these are the user's: */
	QsSettings	unswitched;
	double		give_up_at;		/* for a trial: by qs_milliseconds(), or 0 */
	Oid			learner;		/* who called quotsel.learn(), if anyone */
	bool		cut_short;		/* did an estimate run out of time? */
	bool		raised_rows;	/* is any estimate far above PostgreSQL's? */
	bool		changed_paths;	/* even if it was too cheap to estimate */
	bool		single_use;		/* does the plan rely on a table staying small? */
	bool		reads_enabled;	/* is the statement known to read an enabled table? */
	ParamListInfo parameters;	/* for qs_plan() */
	char	   *custom_reason;	/* why this generic plan should not be used, and for which table */
	Oid			custom_relid;
	List	   *levels;			/* QsLevel */
	double		spent;			/* milliseconds, before the current attempt */
	instr_time	attempt_start;
} QsPlanning;

/* One PlannerInfo: the statement, or one of its subqueries. */
typedef struct QsLevel
{
	QsPlanning *planning;
	PlannerInfo *root;
	int			nscans;
	struct QsScan **scans;		/* by range table index; NULL if none is ours */
	int		   *parents;		/* likewise; the planner renumbers its own when it finishes */
	List	   *names;			/* deparse.c's, made when needed */
	List	   *deparse_context;

	HTAB	   *joins;			/* QsJoin; NULL if joins are left alone */
	bool		corrects_joins; /* otherwise they are only recorded */
	bool		reads_all_rows; /* of its joins, despite a LIMIT */
	bool		rebuilding;		/* inside our own add_paths_to_joinrel() */
	QsEvent		join_outcome;	/* of those that are not corrected */
	char	   *join_error;
	struct QsJoinModel *model;
	List	   *known_joins;	/* the built QsJoins with known_rows */
	uint64	   *labels;			/* join/signature.c's, by range table index */
	List	   *measured;		/* the join clauses that join/unmodelled.c has cached a figure in */
	double	   *raised;			/* by range table index, the most that we raised rows without it; or NULL */

	bool		has_enabled_table;	/* does it, or a subquery of it, read an enabled table? */
	bool		has_sampled_pages;	/* see scan/unanalyzed.c */
	uint64		label;			/* scan/watched_facts.c's, like the next */
	List	   *watched;
	List	   *walks;			/* paths/join_startup.c's */
	List	   *outputs;		/* QsOutput */
	List	   *statistics;		/* derived/statistics.c's, a List for each relation */
	bool		plain_statistics;	/* hold those back for now */
	List	   *stages;			/* QsStage */
	struct QsStage *next_stage; /* estimated, and not yet planned */
	struct QsSteering *steering;
	int			finished;		/* a bit for each UpperRelationKind that has its paths */
} QsLevel;

/* GEQO builds joins, and costs index paths for them, in contexts that it then throws away. */
#define qs_use_lasting_memory(level) MemoryContextSwitchTo((level)->root->planner_cxt)

#define qs_was_too_cheap(planning) ((planning)->cheap_root != NULL && (planning)->levels == NIL && !(planning)->changed_paths)

extern QsPlanning *qs_current_planning; /* NULL while we keep out of a plan */

extern bool qs_is_attempting(void);
extern bool qs_may_take_part(void);
extern QsPlanning *qs_requested_planning(const Query *query);
extern PlannedStmt *qs_plan(QsPlanning *planning, Query *query, const char *text, int options);
extern QsLevel *qs_level_of(PlannerInfo *root);
extern char *qs_attempt(QsPlanning *planning, QsWork work, void *arg);
extern double qs_time_left(const QsPlanning *planning);
extern bool qs_has_time(QsPlanning *planning);
extern void qs_charge_time(QsPlanning *planning, instr_time since);
extern void qs_refund_time(QsPlanning *planning, instr_time since);

/* nodes.c */
/* Of two numbers of rows, the larger over the smaller.  Less than one row counts as one. */
#define qs_quotient(one, other) (Max(Max(one, other), 1) / Max(Min(one, other), 1))

extern uint64 qs_mix(uint64 state, uint64 value);
extern Node *qs_strip_relabel(Node *node);
extern Node *qs_bare(Node *node);
extern RelOptInfo *qs_joined_rel(PlannerInfo *root);
extern Node *qs_vars_to_params(Node *node, ParamKind kind);
extern bytea *qs_bytea_of(const void *data, Size size);
extern Datum qs_text_array(List *strings);
extern char *qs_table_name(Oid relid);
extern Oid	qs_table_owner(Oid relid);

/* statement.c */
extern Query *qs_analyze_statement(const char *text);
extern Query *qs_analyze_with_parameters(const char *text, ParamListInfo *values, ParamListInfo *nulls);
extern char *qs_filter_query(Oid relid, const char *predicate);
extern QueryDesc *qs_start_statement(PlannedStmt *statement, const char *text, ParamListInfo parameters,
									 int flags);
extern void qs_end_statement(QueryDesc *query);

#endif							/* QS_BASE_H */
