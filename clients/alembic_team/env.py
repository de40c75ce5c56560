"""The database comes from libpq's variables."""

import sqlalchemy as sa
from alembic import context

with sa.create_engine("postgresql+psycopg://").begin() as connection:
    context.configure(connection)
    context.run_migrations()
