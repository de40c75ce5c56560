import sqlalchemy as sa
from alembic import op

revision, down_revision = "states", "sales"


def upgrade():
    state = sa.Enum("open", "paid", name="state")
    state.create(op.get_bind())
    op.add_column("sale", sa.Column("state", state, server_default="open", nullable=False))
    op.create_index("sale_state", "sale", ["state"])
