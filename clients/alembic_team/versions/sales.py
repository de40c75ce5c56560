import sqlalchemy as sa
from alembic import op

revision, down_revision = "sales", None


def upgrade():
    op.create_table("sale", sa.Column("id", sa.Integer, primary_key=True), sa.Column("amount", sa.Integer))
