/*
 * nodes.c
 *	  Small helpers on expressions and the catalog.
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "catalog/pg_class.h"
#include "catalog/pg_type.h"
#include "common/hashfn.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/pathnode.h"
#include "utils/array.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"

#include "base/base.h"

uint64
qs_mix(uint64 state, uint64 value)
{
	return hash_bytes_extended((const unsigned char *) &value, sizeof(value), state);
}

Node *
qs_strip_relabel(Node *node)
{
	while (node != NULL && IsA(node, RelabelType))
		node = (Node *) ((RelabelType *) node)->arg;
	return node;
}

static Node *
strip_nulling(Node *node, void *context)
{
	if (node != NULL && IsA(node, PlaceHolderVar))
		return strip_nulling((Node *) ((PlaceHolderVar *) node)->phexpr, context);
	node = expression_tree_mutator(node, strip_nulling, context);
	if (node != NULL && IsA(node, Var))
		qs_forget_nulling((Var *) node);
	return node;
}

/* Copy an expression as it would be below any outer join.  The copy is only for estimates. */
Node *
qs_bare(Node *node)
{
	return strip_nulling(node, NULL);
}

/* Return the join of all a level's relations, or NULL if the planner has not made it. */
RelOptInfo *
qs_joined_rel(PlannerInfo *root)
{
	int			rti;

	if (bms_get_singleton_member(root->all_baserels, &rti))
		return root->simple_rel_array[rti];
	return find_join_rel(root, qs_all_relids(root));
}

static Node *
replace_vars(Node *node, ParamKind *kind)
{
	if (node != NULL && IsA(node, Var))
	{
		Var		   *var = (Var *) node;
		Param	   *param = makeNode(Param);

		param->paramkind = *kind;
		param->paramid = var->varattno;
		param->paramtype = var->vartype;
		param->paramtypmod = var->vartypmod;
		param->paramcollid = var->varcollid;
		param->location = -1;
		return (Node *) param;
	}
	return expression_tree_mutator(node, replace_vars, kind);
}

/* Replace column n of a storable clause with parameter n. */
Node *
qs_vars_to_params(Node *node, ParamKind kind)
{
	return replace_vars(node, &kind);
}

Datum
qs_text_array(List *strings)
{
	Datum	   *items = palloc(list_length(strings) * sizeof(Datum));
	ListCell   *cell;

	foreach(cell, strings)
		items[foreach_current_index(cell)] = CStringGetTextDatum(lfirst(cell));
	return PointerGetDatum(construct_array(items, list_length(strings), TEXTOID, -1, false, TYPALIGN_INT));
}

char *
qs_table_name(Oid relid)
{
	char	   *name = get_rel_name(relid);

	if (name == NULL)
		ereport(ERROR,
				(errcode(ERRCODE_UNDEFINED_TABLE), errmsg("table with OID %u does not exist", relid)));
	return quote_qualified_identifier(get_namespace_name_or_temp(get_rel_namespace(relid)), name);
}

/* Return InvalidOid if the table is gone. */
Oid
qs_table_owner(Oid relid)
{
	HeapTuple	row = SearchSysCache1(RELOID, ObjectIdGetDatum(relid));
	Oid			owner = InvalidOid;

	if (HeapTupleIsValid(row))
	{
		owner = ((Form_pg_class) GETSTRUCT(row))->relowner;
		ReleaseSysCache(row);
	}
	return owner;
}

bytea *
qs_bytea_of(const void *data, Size size)
{
	bytea	   *copy = palloc(VARHDRSZ + size);

	SET_VARSIZE(copy, VARHDRSZ + size);
	memcpy(VARDATA(copy), data, size);
	return copy;
}
