/*
 * model.c
 *	  Finding the columns that a query equates, and asking Python about their keys.
 */
#include "postgres.h"

#include "access/sysattr.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/pathnode.h"
#include "utils/lsyscache.h"

#include "model/model.h"

/* Python returns a number for every subset of a class. */
#define MAX_CLASS_MEMBERS 10

typedef struct Modelling
{
	QsLevel    *level;
	QsJoinModel *model;
	List	   *clauses;		/* for qs_model_pair() */
	Relids		inner;
} Modelling;

/* Return the column that an expression is, if its table could be modelled. */
static Var *
candidate_column(QsLevel *level, Expr *expression)
{
	Var		   *var = (Var *) qs_strip_relabel((Node *) expression);

	return IsA(var, Var) && var->varlevelsup == 0 && var->varattno > 0 && !qs_is_nulled(var) &&
		qs_is_candidate(qs_scan_of(level, var->varno)) ? var : NULL;
}

static bool
is_bytewise(Oid collation)
{
	return !OidIsValid(collation) || get_collation_isdeterministic(collation);
}

/*
 * Return the hash operator family of a column's stored keys, if values are equal
 * under these B-tree families just when those keys are.  Otherwise return 0.
 */
static Oid
key_family(QsScan *scan, Var *var, List *opfamilies, Oid collation)
{
	QsLevel    *level = scan->level;
	Bitmapset  *columns = bms_make_singleton(var->varattno - FirstLowInvalidHeapAttributeNumber);
	QsColumn   *column;
	Oid			input;

	if (!qs_allow_leakproof && !(scan->readable && qs_may_read(scan, columns)))
	{
		level->join_outcome = QS_NOT_PERMITTED;
		return InvalidOid;
	}

	if (!qs_has_time(level->planning))
		return InvalidOid;
	qs_start_python_for(level->planning);
	column = qs_table_column(scan->table, var->varattno);
	if (column == NULL ||
		!list_member_oid(opfamilies, qs_btree_family(column, &input)) ||
		(collation != column->about.collation &&
		 !(is_bytewise(collation) && is_bytewise(column->about.collation))))
		return InvalidOid;
	return column->about.hash_family;
}

uint64
qs_members_in(const QsJoinModel *model, Relids relids)
{
	uint64		members = 0;

	for (int i = 0; i < model->nmembers; i++)
		if (bms_is_member(model->members[i]->rel->relid, relids))
			members |= QS_BIT(i);
	return members;
}

/* Add a class of those of these columns whose keys compare, if there are two. */
static void
add_class(Modelling *modelling, QsKeyClass class, List *vars, List *opfamilies, Oid collation)
{
	QsJoinModel *model = modelling->model;
	Oid			family = InvalidOid;
	ListCell   *cell;

	if (list_length(vars) < 2 || list_length(model->classes) == QS_MAX_BITS ||
		model->nmembers + MAX_CLASS_MEMBERS > QS_MAX_BITS)
		return;

	foreach(cell, vars)
	{
		Var		   *var = lfirst(cell);
		Oid			own = key_family(modelling->level->scans[var->varno], var, opfamilies, collation);

		if (!OidIsValid(own) || (OidIsValid(family) && own != family) ||
			bms_is_member(var->varno, class.relids) || list_length(class.vars) == MAX_CLASS_MEMBERS)
			continue;
		family = own;
		class.vars = lappend(class.vars, var);
		class.relids = bms_add_member(class.relids, var->varno);
	}
	if (list_length(class.vars) < 2)
		return;

	foreach(cell, class.vars)
	{
		if (qs_member_number(model, lfirst_node(Var, cell)->varno) < 0)
			model->members[model->nmembers++] = modelling->level->scans[lfirst_node(Var, cell)->varno];
		class.members = lappend_int(class.members, qs_member_number(model, lfirst_node(Var, cell)->varno));
	}
	model->classes = lappend(model->classes, memcpy(palloc(sizeof(class)), &class, sizeof(class)));
}

static void
ask_python(QsLevel *level, QsJoinModel *model, bool wants_matches)
{
	uint64		cache_key = qs_mix(qs_model_key(model), wants_matches);
	StringInfoData request;

	if (!qs_cached_reply(level->planning, cache_key, &model->reply) &&
		qs_begin_model_request(model, (QsRequestMessage) {.wants_matches = wants_matches}, &request))
		model->reply = qs_request_send(level->planning, &request, cache_key);
}

/* Model an equality of two columns, whose scans may be of any levels.  Return NULL if their keys do not compare.  This may fail. */
QsReply *
qs_model_columns(QsScan *one, Var *key, QsScan *other, Var *their_key, const OpExpr *equality, bool wants_matches)
{
	List	   *opfamilies = get_mergejoin_opfamilies(equality->opno);
	Oid			family = key_family(one, key, opfamilies, equality->inputcollid);
	QsKeyClass	class = {.vars = list_make2(key, their_key), .members = list_make2_int(0, 1)};
	QsJoinModel model = {2, {one, other}, list_make1(&class)};

	if (OidIsValid(family) && key_family(other, their_key, opfamilies, equality->inputcollid) == family)
		ask_python(one->level, &model, wants_matches);
	return model.reply;
}

/* Model the same joins with other scans of their tables, by range table index.  This may fail. */
QsJoinModel *
qs_model_again(const QsJoinModel *model, QsScan **scans)
{
	QsJoinModel *again = memcpy(palloc(sizeof(QsJoinModel)), model, sizeof(QsJoinModel));

	for (int i = 0; i < model->nmembers; i++)
		again->members[i] = scans[model->members[i]->rel->relid];
	again->reply = NULL;
	ask_python(again->members[0]->level, again, false);
	return again;
}

/* A semi join's right side is equated with its left, but not multiplied by it. */
static bool
on_same_side(PlannerInfo *root, int one, int other)
{
	ListCell   *cell;

	foreach(cell, root->join_info_list)
	{
		Relids		right = lfirst_node(SpecialJoinInfo, cell)->syn_righthand;

		if (bms_is_member(one, right) != bms_is_member(other, right))
			return false;
	}
	return true;
}

static void
add_equivalence_class(Modelling *modelling, EquivalenceClass *eclass)
{
	PlannerInfo *root = modelling->level->root;
	List	   *equated = qs_equated_within(root, eclass, root->all_baserels);
	List	   *vars = NIL;
	ListCell   *cell;

	foreach(cell, equated)
	{
		Var		   *var = candidate_column(modelling->level, lfirst(cell));

		if (var != NULL)
			vars = lappend(vars, var);
	}

	while (vars != NIL)
	{
		int			first = linitial_node(Var, vars)->varno;
		List	   *side = NIL;

		foreach(cell, vars)
			if (on_same_side(root, first, lfirst_node(Var, cell)->varno))
				side = lappend(side, lfirst(cell));
		add_class(modelling, (QsKeyClass) {.eclass = eclass}, side, eclass->ec_opfamilies,
				  eclass->ec_collation);
		vars = list_difference_ptr(vars, side);
	}
}

static QsKeyClass *
class_with(const QsJoinModel *model, const ForeignKeyOptInfo *key, int column)
{
	ListCell   *cell;

	foreach(cell, model->classes)
	{
		QsKeyClass *class = lfirst(cell);

		if (class->eclass == key->eclass[column] && bms_is_member(key->con_relid, class->relids) &&
			bms_is_member(key->ref_relid, class->relids))
			return class;
	}
	return NULL;
}

/* Does the model have any column of this foreign key? */
bool
qs_models_foreign_key(const QsJoinModel *model, const ForeignKeyOptInfo *key)
{
	for (int i = 0; i < key->nkeys; i++)
		if (class_with(model, key, i) != NULL)
			return true;
	return false;
}

/* A foreign key tells PostgreSQL more than some of its columns would tell us. */
static void
leave_partial_foreign_keys(QsJoinModel *model, PlannerInfo *root)
{
	ListCell   *cell;

	foreach(cell, root->fkey_list)
	{
		ForeignKeyOptInfo *key = lfirst(cell);
		bool		partial = false;

		for (int i = 0; i < key->nkeys; i++)
			partial |= class_with(model, key, i) == NULL &&
				!(key->eclass[i] != NULL && key->eclass[i]->ec_has_const);
		for (int i = 0; partial && i < key->nkeys; i++)
			model->classes = list_delete_ptr(model->classes, class_with(model, key, i));
	}
}

static void
model_inner_joins(void *arg)
{
	Modelling  *modelling = arg;
	ListCell   *cell;

	*modelling->model = (QsJoinModel) {0};
	foreach(cell, modelling->level->root->eq_classes)
		add_equivalence_class(modelling, lfirst(cell));
	leave_partial_foreign_keys(modelling->model, modelling->level->root);
	if (modelling->model->classes != NIL)
		ask_python(modelling->level, modelling->model, false);
}

/* Return a clause's two columns, the one outside inner first, if both are candidates. */
static List *
equated_columns(QsLevel *level, RestrictInfo *rinfo, Relids inner)
{
	Var		   *left;
	Var		   *right;

	if (!rinfo->can_join || rinfo->mergeopfamilies == NIL ||
		(left = candidate_column(level, (Expr *) get_leftop(rinfo->clause))) == NULL ||
		(right = candidate_column(level, (Expr *) get_rightop(rinfo->clause))) == NULL ||
		bms_is_member(left->varno, inner) == bms_is_member(right->varno, inner))
		return NIL;
	return bms_is_member(left->varno, inner) ? list_make2(right, left) : list_make2(left, right);
}

/* Is this an equality of two columns that a model could have? */
bool
qs_equates_candidates(QsLevel *level, RestrictInfo *rinfo)
{
	return equated_columns(level, rinfo, rinfo->right_relids) != NIL;
}

static void
model_pair(void *arg)
{
	Modelling  *modelling = arg;
	QsJoinModel *model = modelling->model;
	ListCell   *cell;

	*model = (QsJoinModel) {0};
	foreach(cell, modelling->clauses)
	{
		RestrictInfo *rinfo = lfirst(cell);
		List	   *vars = equated_columns(modelling->level, rinfo, modelling->inner);

		if (vars != NIL && (model->nmembers == 0 || qs_members_in(model, rinfo->clause_relids) == 3))
			add_class(modelling, (QsKeyClass) {.rinfo = rinfo}, vars, rinfo->mergeopfamilies,
					  ((OpExpr *) rinfo->clause)->inputcollid);
	}
	if (model->classes != NIL)
		ask_python(modelling->level, model, true);
}

/* Return NULL, and say why in the level, if there is no model. */
static QsJoinModel *
attempt_model(Modelling *modelling, QsWork work)
{
	QsLevel    *level = modelling->level;
	char	   *error;

	if (qs_time_left(level->planning) <= 0)
	{
		level->join_outcome = QS_OUT_OF_TIME;
		qs_count(QS_OUT_OF_TIME, 1);
		return NULL;
	}

	modelling->model = palloc0(sizeof(QsJoinModel));
	error = qs_attempt_on_samples(level->planning, level->scans, level->nscans, work, modelling);
	if (error != NULL)
	{
		level->join_outcome = qs_failure();
		level->join_error = error;
		qs_count(level->join_outcome, 1);
	}
	else if (modelling->model->reply == NULL && level->planning->cut_short)
	{
		level->join_outcome = QS_OUT_OF_TIME;
		qs_count(QS_OUT_OF_TIME, 1);
	}
	return error == NULL && modelling->model->reply != NULL ? modelling->model : NULL;
}

/* Model all the equalities of a level's inner joins at once. */
void
qs_model_inner_joins(QsLevel *level)
{
	Modelling	modelling = {.level = level};
	int			candidates = 0;
	int			rti = -1;

	while ((rti = bms_next_member(level->root->all_baserels, rti)) >= 0)
		candidates += qs_is_candidate(qs_scan_of(level, rti));
	if (candidates >= 2)
		level->model = attempt_model(&modelling, model_inner_joins);
}

/*
 * Model the equalities between one table outside inner (member 0) and one
 * inside it (member 1), as a left, semi or anti join needs.
 */
QsJoinModel *
qs_model_pair(QsLevel *level, List *clauses, Relids inner)
{
	Modelling	modelling = {.level = level, .clauses = clauses, .inner = inner};
	ListCell   *cell;

	foreach(cell, clauses)
		if (equated_columns(level, lfirst(cell), inner) != NIL)
			return attempt_model(&modelling, model_pair);
	return NULL;
}

/* Does the model account for this clause of a join between outer and inner? */
bool
qs_models_clause(const QsJoinModel *model, RestrictInfo *rinfo, Relids outer, Relids inner)
{
	ListCell   *cell;

	foreach(cell, model->classes)
	{
		QsKeyClass *class = lfirst(cell);

		/* With a table that the model lacks, PostgreSQL's clause may know of a skew that ours do not. */
		if (class->rinfo == rinfo ||
			(class->eclass != NULL && class->eclass == rinfo->parent_ec &&
			 !bms_overlap(bms_difference(class->eclass->ec_relids, class->relids), rinfo->clause_relids) &&
			 bms_overlap(class->relids, outer) && bms_overlap(class->relids, inner)))
			return true;
	}
	return false;
}
