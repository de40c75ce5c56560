"""SQLAlchemy's ORM and reflection, Alembic's migrations and autogeneration, and pandas."""

import enum
from decimal import Decimal

import pandas as pd
import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata, produce_migrations
from alembic.migration import MigrationContext
from alembic.operations import Operations
from minuet_bench.server import HOST
from sqlalchemy import orm
from sqlalchemy.dialects import postgresql


class Status(enum.Enum):
    open = 1
    paid = 2


class Base(orm.DeclarativeBase):
    pass


class Customer(Base):
    __tablename__ = "customer"
    __table_args__ = (sa.Index("customer_lower", sa.text("lower(name)"), unique=True), {"comment": "Who buys"})
    id = orm.mapped_column(sa.Integer, sa.Identity(), primary_key=True)
    name = orm.mapped_column(sa.String(40), nullable=False, unique=True, comment="In full")
    profile = orm.mapped_column(postgresql.JSONB)
    tags = orm.mapped_column(postgresql.ARRAY(sa.Text))
    orders = orm.relationship("Order", cascade="all, delete-orphan", order_by="Order.id")


class Order(Base):
    __tablename__ = "order"
    __table_args__ = (sa.CheckConstraint("total >= 0", name="not_negative"),)
    id = orm.mapped_column(sa.BigInteger, primary_key=True)
    customer_id = orm.mapped_column(sa.ForeignKey("customer.id", ondelete="CASCADE"), index=True)
    status = orm.mapped_column(sa.Enum(Status), server_default="open")
    total = orm.mapped_column(sa.Numeric(10, 2))
    taxed = orm.mapped_column(sa.Numeric, sa.Computed("total * 1.2", persisted=True))
    placed = orm.mapped_column(sa.DateTime(timezone=True), server_default=sa.func.now())


def engine_for(server, driver="psycopg"):
    url = sa.URL.create(f"postgresql+{driver}", "postgres", host=HOST, port=server.port, database=server.database)
    return sa.create_engine(url, poolclass=sa.NullPool)


@pytest.mark.parametrize("driver", ["psycopg", "psycopg2"])
def test_the_orm_and_reflection(place, driver):
    def write(server):
        engine = engine_for(server, driver)
        Base.metadata.create_all(engine)
        with orm.Session(engine) as session, session.begin():
            for number in range(20):
                orders = [Order(total=number + cents) for cents in (Decimal("0.25"), Decimal("0.50"))]
                session.add(Customer(name=f"c{number}", profile={"level": number % 3}, tags=["new"], orders=orders))
            with pytest.raises(sa.exc.IntegrityError), session.begin_nested():
                session.add(Customer(name="C1"))
            upsert = postgresql.insert(Customer).values(name="c0", tags=["old"])
            session.execute(upsert.on_conflict_do_update(index_elements=["name"], set_={"tags": upsert.excluded.tags}))
            session.delete(session.scalars(sa.select(Customer).filter_by(name="c19").with_for_update()).one())
            session.execute(sa.update(Order).where(Order.total > 10).values(status=Status.paid))

    def read(server):
        engine = engine_for(server, driver)
        with orm.Session(engine) as session:
            chosen = sa.select(Customer).where(
                Customer.profile["level"].as_integer() == 0, Customer.tags.contains(["old"])
            )
            customer = session.scalars(chosen.options(orm.joinedload(Customer.orders))).unique().one()
            assert [order.taxed for order in customer.orders] == [Decimal("0.3"), Decimal("0.6")]
            totals = sa.select(Order.status, sa.func.sum(Order.total)).group_by(Order.status).order_by(Order.status)
            assert session.execute(totals).all() == [(Status.open, Decimal("97.50")), (Status.paid, Decimal("258.75"))]
        inspector = sa.inspect(engine)
        assert sorted(inspector.get_table_names()) == ["customer", "order"]
        assert [(each["name"], each["labels"]) for each in inspector.get_enums()] == [("status", ["open", "paid"])]
        assert inspector.get_check_constraints("order")[0]["name"] == "not_negative"
        assert inspector.get_foreign_keys("order")[0]["options"] == {"ondelete": "CASCADE"}
        with engine.connect() as connection:
            context = MigrationContext.configure(connection, opts={"compare_server_default": True})
            assert compare_metadata(context, Base.metadata) == []

    place.exercise(write, read)


def later_model():
    metadata = sa.MetaData()
    sa.Table("team", metadata, sa.Column("id", sa.Integer, primary_key=True))
    sa.Table(
        "member",
        metadata,
        sa.Column("id", sa.Integer, primary_key=True),
        sa.Column("name", sa.Text, nullable=False, unique=True),
        sa.Column("score", sa.BigInteger, index=True, comment="So far"),
        sa.Column("team", sa.ForeignKey("team.id")),
    )
    return metadata


def test_alembic_migrates_to_the_model(place):
    def write(server):
        with engine_for(server).begin() as connection:
            connection.exec_driver_sql(
                "CREATE TABLE member (id serial PRIMARY KEY, name varchar(5), score int, old date)"
            )
            connection.exec_driver_sql("INSERT INTO member (name, score) VALUES ('ann', 3)")
            context = MigrationContext.configure(connection)
            for step in produce_migrations(context, later_model()).upgrade_ops.ops:
                for operation in getattr(step, "ops", [step]):
                    Operations(context).invoke(operation)

    def read(server):
        with engine_for(server).connect() as connection:
            assert compare_metadata(MigrationContext.configure(connection), later_model()) == []
            assert connection.exec_driver_sql("SELECT * FROM member").all() == [(1, "ann", 3, None)]

    place.exercise(write, read)


def test_pandas(place):
    frame = pd.DataFrame({"n": range(2000), "word": ["é", None] * 1000, "ratio": [0.5, float("nan")] * 1000})
    frame["at"] = pd.date_range("2024-01-01", periods=2000, freq="h", tz="UTC")

    def write(server):
        frame[:5].to_sql("frame", engine_for(server))
        frame.to_sql("frame", engine_for(server), if_exists="replace", index=False, method="multi", chunksize=500)

    def read(server):
        stored = pd.read_sql_table("frame", engine_for(server)).sort_values("n", ignore_index=True)
        pd.testing.assert_frame_equal(stored, frame, check_dtype=False)
        daily = pd.read_sql(
            "SELECT date_trunc('day', at, 'UTC') AS day, sum(n) FROM frame GROUP BY 1 ORDER BY 1", engine_for(server)
        )
        assert list(daily["sum"]) == list(frame.groupby(frame["at"].dt.date)["n"].sum())

    place.exercise(write, read)
