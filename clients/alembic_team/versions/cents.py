import sqlalchemy as sa
from alembic import op

revision, down_revision = "cents", "states"


def upgrade():
    op.add_column("sale", sa.Column("cents", sa.BigInteger))
    op.execute("UPDATE sale SET cents = amount * 100")
    op.alter_column("sale", "cents", nullable=False, server_default="0")
