/*
 * planning.h
 *	  What the hook knows while one statement is being planned.
 */
#ifndef QS_PLANNING_H
#define QS_PLANNING_H

#include "executor/execdesc.h"
#include "lib/stringinfo.h"
#include "nodes/pathnodes.h"
#include "nodes/plannodes.h"
#include "portability/instr_time.h"

#include "quotsel.h"

#define QS_BIT(i) (UINT64CONST(1) << (i))

/* One call of the planner. */
typedef struct QsPlanning
{
	bool		passive;		/* record PostgreSQL's estimates, change none */
	bool		tracing;		/* keep every relation and the facts behind it */
	bool		learning;		/* the statement's row counts will be kept */
	Oid			learner;		/* who called quotsel.learn(), if anyone */
	bool		hurried;		/* was an estimate cut short for lack of time? */
	List	   *levels;			/* QsLevel */
	double		spent;			/* milliseconds, before the current attempt */
	instr_time	attempt_start;
} QsPlanning;

typedef struct QsFactor
{
	int			nmasks;
	const uint64 *masks;
	const double *numbers;
} QsFactor;

typedef struct QsReply
{
	int			nfactors;
	QsFactor   *factors;
	double		matches;
	char	   *algorithm;		/* what repaired the facts, or NULL */
	char	   *details;
} QsReply;

typedef struct QsClause
{
	RestrictInfo *rinfo;
	Expr	   *folded;			/* with parameters and stable calls as constants */
	uint64		key;
	bool		durable;		/* does its key mean the same in any query? */
	int			predicate;
} QsClause;

/* A clause, or the bounds of one range. */
typedef struct QsPredicate
{
	List	   *rinfos;
	List	   *folded;
	Node	   *operand;		/* the side that is compared, if there is one */
	QsShape		shape;
	bool		familiar;		/* a kind that a column's statistics estimate well */
	bool		durable;		/* are all its clauses? */
	uint64		facts;			/* bit i: part of the scan's ith stored fact */
	double		selectivity;	/* PostgreSQL's; negative until needed */
	bool		tried;			/* has qs_evaluate() begun on it? */
	int			attnum;			/* see QsPredicateMessage */
	int			truth_size;
	uint8	   *truth;
} QsPredicate;

/* A conjunction of clauses on one table. */
typedef struct QsScan
{
	struct QsLevel *level;
	RelOptInfo *rel;
	RangeTblEntry *rte;
	QsTable    *table;			/* NULL unless it is enabled */
	double		tuples;
	double		postgres_rows;

	bool		analyzed;		/* are the next fields set? */
	int			nclauses;
	QsClause   *clauses;
	int			npredicates;
	QsPredicate *predicates;
	List	   *facts;			/* the QsStoredFacts that it contains */
	uint64		unusable_facts; /* those that cover part of a predicate */
	bool		readable;		/* may the user read every row of its columns? */
	uint64		cache_key;
	bool		evaluating;		/* tells a predicate's error from ours */

	QsEvent		outcome;
	char	   *error;
	const char *method;
	QsReply    *reply;
	double		selectivity;	/* of all its clauses, if it is corrected */

	bool		steered;		/* do its paths follow our estimates? */
	List	   *indexes;		/* index_cost.c's wrapped indexes */
	List	   *fixed_parameterizations;
} QsScan;

typedef struct QsJoin
{
	Relids		relids;			/* hash key */
	bool		built;			/* has the planner made it? */
	bool		corrected;
	const char *method;
	double		known_rows;		/* learnt or given; negative if neither */
	double		model_rows;		/* unrounded, and without any known_rows */
	double		rows;
} QsJoin;

/* The join keys' classes that Python modelled. */
typedef struct QsJoinModel
{
	int			nmembers;
	QsScan	   *members[QS_MAX_BITS];
	List	   *classes;		/* QsKeyClass */
	QsReply    *reply;
} QsJoinModel;

typedef struct QsKeyClass
{
	EquivalenceClass *eclass;	/* what equates them: a class, */
	RestrictInfo *rinfo;		/* or else one clause */
	List	   *vars;
	Relids		relids;
} QsKeyClass;

/* One PlannerInfo: the statement, or one of its subqueries. */
typedef struct QsLevel
{
	QsPlanning *planning;
	PlannerInfo *root;
	int			nscans;
	QsScan	  **scans;			/* by range table index; NULL if none is ours */
	int		   *parents;		/* likewise; the planner renumbers its own when it finishes */
	List	   *names;			/* deparse.c's, made when needed */
	List	   *deparse_context;

	HTAB	   *joins;			/* QsJoin; NULL if joins are left alone */
	bool		corrects_joins; /* otherwise they are only recorded */
	bool		rebuilding;		/* inside our own add_paths_to_joinrel() */
	QsEvent		join_outcome;	/* of those that are not corrected */
	char	   *join_error;
	QsJoinModel *model;
	List	   *known_joins;	/* the built QsJoins with known_rows */
	uint64	   *labels;			/* join_key.c's, by range table index */
} QsLevel;

static inline QsScan *
qs_scan_of(const QsLevel *level, int rti)
{
	return level != NULL && rti < level->nscans ? level->scans[rti] : NULL;
}

static inline uint64
qs_all_predicates(const QsScan *scan)
{
	return QS_BIT(scan->npredicates) - 1;
}

/* planner.c */
extern void qs_planner_init(void);
extern PlannedStmt *qs_plan(QsPlanning *planning, Query *query, const char *text, int options);
extern QsLevel *qs_level_of(PlannerInfo *root);
extern char *qs_attempt(QsPlanning *planning, QsWork work, void *arg);
extern double qs_time_left(const QsPlanning *planning);
extern void qs_start_python_for(QsPlanning *planning);

/* clause_key.c */
extern uint64 qs_mix(uint64 state, uint64 value);
extern uint64 qs_clause_key(Node *clause, const uint64 *labels, bool *durable);

/* predicates.c */
extern void qs_analyze_clauses(QsScan *scan, List *rinfos);
extern double qs_predicate_selectivity(QsScan *scan, QsPredicate *predicate);
extern Bitmapset *qs_columns_of(const QsScan *scan, Node *expression);
extern Node *qs_strip_relabel(Node *node);

/* privacy.c */
extern bool qs_may_read(const QsScan *scan, Bitmapset *columns);
extern bool qs_caller_may_read(Oid relid, Bitmapset *columns);
extern bool qs_has_strangers_code(List *clauses, Oid relid);

/* evaluate.c */
extern void qs_evaluate(QsScan *scan);

/* catalog_facts.c */
extern void qs_append_fact(StringInfo facts, QsFactMessage fact);
extern void qs_single_facts(QsScan *scan, StringInfo facts);
extern void qs_joint_facts(QsScan *scan, StringInfo facts);

/* counted_facts.c */
extern void qs_counted_facts(QsScan *scan, StringInfo facts);

/* request.c */
extern void qs_request_begin(StringInfo request, QsRequestMessage header);
extern void qs_request_add_scan(StringInfo request, QsScan *scan, double selectivity,
								StringInfo facts);
extern QsReply *qs_request_send(QsPlanning *planning, StringInfo request, uint64 cache_key);
extern bool qs_cached_reply(QsPlanning *planning, uint64 cache_key, QsReply **reply);
extern void qs_cache_reply(QsPlanning *planning, uint64 cache_key, const bytea *message);
extern double qs_reply_selectivity(const QsReply *reply, uint64 set);

/* scan_estimate.c */
extern QsScan *qs_make_scan(QsLevel *level, RelOptInfo *rel, QsTable *table);
extern void qs_estimate_scan(QsScan *scan, List *rinfos);
extern char *qs_attempt_on_samples(QsPlanning *planning, QsScan **scans, int nscans,
								   QsWork work, void *arg);
extern double qs_scan_selectivity(QsScan *scan, uint64 conjunct);

/* scan_rows.c */
extern void qs_correct_scans(QsLevel *level);
extern bool qs_is_supported(const QsScan *scan);
extern QsScan *qs_top_scan(QsScan *scan);

/* index_cost.c */
extern void qs_wrap_indexes(QsScan *scan);
extern void qs_fix_parameterization(QsScan *scan, ParamPathInfo *info);
extern RestrictInfo *qs_pinned_clause(RestrictInfo *rinfo, double selectivity);

/* bitmap_cost.c */
extern bool qs_may_combine_bitmaps(const QsScan *scan);
extern Path *qs_recost_bitmap_path(QsScan *scan, BitmapHeapPath *path);

/* scan_paths.c */
extern void qs_steer_scans(QsLevel *level);
extern void qs_correct_paths(QsScan *scan, bool costed_too_early);

/* join_model.c */
extern void qs_model_inner_joins(QsLevel *level);
extern QsJoinModel *qs_model_pair(QsLevel *level, List *clauses, Relids inner);
extern uint64 qs_members_in(const QsJoinModel *model, Relids relids);
extern bool qs_models_clause(const QsJoinModel *model, RestrictInfo *rinfo,
							 Relids outer, Relids inner);

/* join_key.c */
extern bool qs_join_signature(QsLevel *level, Relids relids, uint64 *signature);
extern double qs_learnt_join_rows(QsLevel *level, Relids relids);
extern double qs_join_table_rows(QsLevel *level, Relids relids);
extern bool qs_has_special_join(PlannerInfo *root, Relids relids);
extern List *qs_clauses_within(PlannerInfo *root, Relids relids);
extern List *qs_equated_within(EquivalenceClass *eclass, Relids relids);

/* join_clauses.c */
extern void qs_correct_equalities(QsLevel *level, List *tables);
extern double qs_join_selectivity(QsLevel *level, RelOptInfo *rel, ParamPathInfo *info);
extern List *qs_pinned_join_clauses(QsLevel *level, RelOptInfo *joinrel, RelOptInfo *outer,
									RelOptInfo *inner, JoinPathExtraData *extra);

/* join_rows.c */
extern void qs_prepare_joins(QsLevel *level);
extern QsJoin *qs_built_join(QsLevel *level, Relids relids);
extern double qs_known_join_rows(QsLevel *level, Relids relids);
extern double qs_join_rows(QsLevel *level, RelOptInfo *joinrel, RelOptInfo *outer,
						   RelOptInfo *inner, JoinPathExtraData *extra);

/* override.c */
extern bool qs_has_overrides(void);
extern double qs_injected_rows(QsLevel *level, Relids relids);
extern double qs_estimator_rows(QsLevel *level, Relids relids, double planner_rows);

/* deparse.c */
extern Node *qs_vars_to_params(Node *node, ParamKind kind);
extern List *qs_aliases(QsLevel *level, Relids relids);
extern Datum qs_text_array(List *strings);
extern char *qs_clause_template(Expr *clause);
extern char *qs_predicate_text(QsScan *scan, const QsPredicate *predicate);
extern char *qs_count_query(QsLevel *level, Relids relids);
extern char *qs_table_name(Oid relid);

/* plan_nodes.c */
typedef struct QsPlanNode
{
	Plan	   *plan;
	QsLevel    *level;
	Relids		relids;			/* within the level */
	bool		countable;		/* does one full run of it return all of their rows? */
} QsPlanNode;

extern List *qs_plan_nodes(QsPlanning *planning, PlannedStmt *statement);

/* observation.c */
extern char *qs_describe_count(QsLevel *level, Relids relids);
extern double qs_planned_rows(QsLevel *level, Relids relids);

/* feedback.c */
extern void qs_feedback_init(void);
extern bool qs_feedback_wanted(Query *query);
extern void qs_watch_plan(QsPlanning *planning, PlannedStmt *statement);
extern char *qs_counts_seen(QueryDesc *query, double tolerance);

/* statement.c */
extern Query *qs_analyze_statement(const char *text);
extern char *qs_filter_query(Oid relid, const char *predicate);
extern QueryDesc *qs_start_statement(PlannedStmt *statement, const char *text, int flags);
extern void qs_end_statement(QueryDesc *query);

#endif							/* QS_PLANNING_H */
