/*
 * clauses.h
 *	  A table's clauses as predicates: their keys, privacy, evaluation and text.
 */
#ifndef QS_CLAUSES_H
#define QS_CLAUSES_H

#include "store/store.h"

typedef struct QsClause
{
	RestrictInfo *rinfo;
	Expr	   *folded;			/* with parameters and stable calls as constants */
	uint64		key;
	bool		storable;		/* does its key mean the same in any query? */
	int			predicate;
} QsClause;

/* A clause, or the bounds of one range. */
typedef struct QsPredicate
{
	List	   *rinfos;
	List	   *folded;
	Node	   *operand;		/* the side that is compared, if there is one */
	QsShape		shape;
	bool		well_estimated;		/* a kind that a column's statistics estimate well */
	bool		rough;			/* a kind that any statistics only approximate */
	bool		storable;		/* are all its clauses? */
	uint64		facts;			/* bit i: part of the scan's ith stored fact */
	double		selectivity;	/* PostgreSQL's; negative until needed */
	bool		from_subquery;	/* is that selectivity ours instead: see derived/sublinks.c */

	bool		tried;			/* has qs_evaluate() begun on it? */
	bool		is_costly;		/* was it left for its declared cost? */
	int			attnum;			/* see QsPredicateMessage */
	int			passes_size;
	uint8	   *passes;			/* see QS_PASSES in protocol.py; NULL if it was not tested */
	bool	   *recent_passes;	/* by recent row; set with passes, if there are any */
	QsColumn   *column;			/* whose values were tested, if any */
	bool		located;		/* by binary search, which also places values not in the dictionary? */
} QsPredicate;

/* A conjunction of clauses on one table. */
typedef struct QsScan
{
	QsLevel    *level;
	RelOptInfo *rel;
	RangeTblEntry *rte;
	QsTable    *table;			/* NULL unless it is enabled */
	double		tuples;
	double		postgres_rows;
	double		unwatched_rows; /* before counts changed its rows; or 0 */

	HeapTuple  *sampled_statistics; /* by attnum, or NULL: see scan/unanalyzed.c */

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
	bool		timed_out;		/* was that error ours after all, for taking too long? */
	QsEvent		omission;		/* why a predicate was not tested, or QS_CORRECTED */
	double		live_rows;		/* in place of tuples, where it is known better */

	QsEvent		outcome;
	char	   *error;
	const char *method;
	QsReply    *reply;
	double		selectivity;	/* of all its clauses, if it is corrected */

	char	   *note;			/* what else was done, for quotsel.explain() */
	Cost		least_cost;		/* of its paths */
	bool		paths_corrected;		/* do its paths follow our estimates? */
	List	   *indexes;		/* paths/index_cost.c's, like the next two */
	List	   *loop_counts;
	List	   *fixed_parameterizations;
} QsScan;

static inline QsScan *
qs_scan_of(const QsLevel *level, int rti)
{
	return level != NULL && rti < level->nscans ? level->scans[rti] : NULL;
}

/* Return the scan of the table that the query named: this one, or an ancestor. */
static inline QsScan *
qs_top_scan(QsScan *scan)
{
	QsScan	   *parent;

	while ((parent = qs_scan_of(scan->level, scan->level->parents[scan->rel->relid])) != NULL)
		scan = parent;
	return scan;
}

static inline uint64
qs_all_predicates(const QsScan *scan)
{
	return QS_BIT(scan->npredicates) - 1;
}

/* key.c */
extern uint64 qs_clause_key(Node *clause, const uint64 *labels, bool *storable);

/* privacy.c */
extern bool qs_may_read(const QsScan *scan, Bitmapset *columns);
extern bool qs_caller_may_read(Oid relid, Bitmapset *columns);
extern bool qs_caller_may_read_level(PlannerInfo *root);
extern bool qs_has_strangers_code(Node *node, Oid owner);

/* functions.c */
typedef enum QsCode
{
	QS_HARMLESS,				/* built in, at least stable, and quick on any value */
	QS_ROW_BOUND,				/* a user's immutable function that can be interrupted */
	QS_UNSAFE,
} QsCode;

extern QsCode qs_code_in(Node *expression);
extern bool qs_calls_unsafe_built_in(Node *node);
extern Expr *qs_fold(QsScan *scan, Expr *clause);

/* allowance.c */
#define QS_LEAST_ALLOWANCE 10	/* milliseconds */

extern bool qs_is_indexed(const QsScan *scan, const QsPredicate *predicate);
extern double qs_allowance(QsScan *scan, List *clauses, int calls);

/* predicates.c */
extern bool qs_gives_unique_key(IndexOptInfo *index, List *rinfos);
extern bool qs_unique_key_decides(RelOptInfo *rel);
extern void qs_analyze_clauses(QsScan *scan, List *rinfos);
extern double qs_predicate_selectivity(QsScan *scan, QsPredicate *predicate);
extern uint64 qs_predicate_of(const QsScan *scan, const RestrictInfo *rinfo);
extern uint64 qs_implied_predicates(QsScan *scan, IndexOptInfo *index);
extern bool qs_equals_unknown(const QsPredicate *predicate);
extern Bitmapset *qs_columns_of(const QsScan *scan, Node *expression);
extern uint64 qs_tested_predicates(const QsScan *scan);

/* reach.c */
extern bool qs_may_hide_rows(const QsScan *scan, Node *expression);

typedef struct QsTestingOrder
{
	uint64		chosen;
	int			numbers[QS_MAX_BITS];
	uint64		prerequisites[QS_MAX_BITS]; /* by predicate */
} QsTestingOrder;

extern QsTestingOrder qs_testing_order(const QsScan *scan, uint64 testable);
extern bool qs_find_prerequisites(const QsScan *scan, int number, uint64 *prerequisites);
extern bool qs_reaches_join(const QsScan *scan, Node *expression);
extern bool qs_reaches_grouping(const QsScan *scan, Node *expression);

/* locate.c */
typedef struct QsLocation
{
	bool		is_range;		/* of the values [low, high); otherwise a list */
	int			low;
	int			high;
} QsLocation;

extern bool qs_locate(QsScan *scan, List *clauses, QsColumn *column, uint8 *passes, QsLocation *location);

/* evaluate.c */
extern void qs_evaluate(QsScan *scan);
extern bool qs_sampled_row_passes(const QsScan *scan, uint64 conjunct, int row);
extern uint64 qs_recent_row_passes(const QsScan *scan, int row);

/* sampled.c */
typedef struct QsEvaluator QsEvaluator;

extern bool qs_is_sampled(QsScan *scan, Node *expression);
extern QsEvaluator *qs_make_evaluator(Node *expression, QsScan *first, QsScan *second);
extern QsEvaluator *qs_make_fetching_evaluator(Node *expression, QsScan *scan);
extern bool qs_has_row(const QsEvaluator *evaluator, int row);
extern Datum qs_value_in_rows(QsEvaluator *evaluator, int first, int second, bool *isnull);
extern bool qs_run_on_samples(QsScan *scan, Node *expression, int calls, QsWork work, void *arg);
extern bool qs_run_on_rows(QsScan *scan, QsWork work, void *arg);

/* heap_rows.c */
typedef struct QsRowTest QsRowTest;

/* Lookups in a table's index. */
typedef struct QsProbe
{
	Relation	heap;
	Relation	index;
	IndexScanDesc scan;
	TupleTableSlot *slot;
	int			nkeys;
	ScanKeyData keys[INDEX_MAX_KEYS];
	int			varying;		/* the key that takes each lookup's value, or -1 */
	uint64		tested;			/* the predicates that its rows pass */
	QsRowTest  *test;
	int			entries_left;	/* negative if the lookup was cut short */
} QsProbe;

extern uint64 qs_runnable_predicates(const QsScan *scan);
extern QsRowTest *qs_make_row_test(QsScan *scan, Relation heap, uint64 *conjunct);
extern bool qs_row_passes(QsRowTest *test, HeapTuple row);
extern QsProbe *qs_begin_probe(QsScan *scan, const Var *key, Oid type);
extern void qs_probe_for(QsProbe *probe, Datum value, int most_entries);
extern HeapTuple qs_next_probed_row(QsProbe *probe);
extern void qs_end_probe(QsProbe *probe);

/* fixed.c */
extern RestrictInfo *qs_fixed_clause(RestrictInfo *rinfo, double selectivity);

/* joined.c */
extern bool qs_is_within(SpecialJoinInfo *special, Relids relids);
extern bool qs_has_special_join(PlannerInfo *root, Relids relids);
extern List *qs_clauses_within(PlannerInfo *root, Relids relids);
extern List *qs_equated_within(PlannerInfo *root, EquivalenceClass *eclass, Relids relids);

/* deparse.c */
extern List *qs_aliases(QsLevel *level, Relids relids);
extern void qs_use_template_settings(void);
extern char *qs_clause_template(Expr *clause);
extern char *qs_predicate_text(QsScan *scan, const QsPredicate *predicate);
extern char *qs_expression_text(QsLevel *level, Node *expression, bool qualified);
extern char *qs_count_query(QsLevel *level, Relids relids);
extern char *qs_groups_query(QsLevel *level, List *keys, List *having);

#endif							/* QS_CLAUSES_H */
