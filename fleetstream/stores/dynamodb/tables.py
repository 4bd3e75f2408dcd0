"""Checks the tables, and makes those that are missing."""

from typing import Any

from fleetstream.clients import aws
from fleetstream.errors import UserError
from fleetstream.stores.dynamodb.layout import NOTES, SPAN_FIXES, TABLES, Table

ALL = (SPAN_FIXES, *TABLES.values(), NOTES)


def missing_tables(client: Any, prefix: str) -> list[Table]:
    """Raises UserError if a table is there with other keys."""
    missing = []
    for table in ALL:
        with aws.explained(f"the DynamoDB table {table.name(prefix)}"):
            try:
                found = client.describe_table(TableName=table.name(prefix))["Table"]
            except client.exceptions.ResourceNotFoundException:
                missing.append(table)
                continue
        if lacking := _keys(table.definition()) - _keys(found):
            raise UserError(
                f"the DynamoDB table {table.name(prefix)} lacks {' and '.join(sorted(lacking))}: "
                "choose another dynamodb.table_prefix"
            )
    return missing


def create_tables(client: Any, prefix: str) -> None:
    for table in missing_tables(client, prefix):
        try:
            client.create_table(
                TableName=table.name(prefix), BillingMode="PAY_PER_REQUEST", **table.definition()
            )
        except aws.AWS_ERRORS as error:
            if aws.error_code(error) != "ResourceInUseException":  # another job was quicker
                raise UserError(f"cannot make the DynamoDB table {table.name(prefix)}: {error}") from None
    for table in ALL:
        with aws.explained(f"the DynamoDB table {table.name(prefix)}"):
            pace = {"Delay": 1, "MaxAttempts": 120}
            client.get_waiter("table_exists").wait(TableName=table.name(prefix), WaiterConfig=pace)


def _keys(table: dict[str, Any]) -> set[str]:
    types = {entry["AttributeName"]: entry["AttributeType"] for entry in table["AttributeDefinitions"]}
    return {
        f"the {key['KeyType']} key {key['AttributeName']} ({types[key['AttributeName']]})"
        + (f" in the index {holder['IndexName']}" if holder is not table else "")
        for holder in (table, *table.get("GlobalSecondaryIndexes", ()))
        for key in holder["KeySchema"]
    }
