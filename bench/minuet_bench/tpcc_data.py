"""The CH-benCHmark's rows, by TPC-C's rules. Every run makes the same.

Three things differ from those rules, so that more of the queries have answers worth comparing: orders are spread over a
year, their lines vary in quantity, and delivered lines have amounts, which the customers owe.
"""

import random
import string
from collections import defaultdict
from datetime import datetime, timedelta

from .server import Server

DISTRICTS = 10
CUSTOMERS = 3000
FIRST_NEW_ORDER = 2101
ITEMS = 100_000
SUPPLIERS = 10_000
SYLLABLES = ("BAR", "OUGHT", "ABLE", "PRI", "PRES", "ESE", "ANTI", "CALLY", "ATION", "EING")
REGIONS = ("Africa", "America", "Asia", "Australia", "Europe")
# There is a nation for each of these, keyed by its code. The queries name two.
ALPHABET = string.digits + string.ascii_letters
NAMED_NATIONS = {"G": ("Germany", 4), "C": ("Cambodia", 2)}
FIRST_DAY = datetime(2020, 1, 1)
NULL = r"\N"


class Population:
    """Each table's rows, as lines for COPY."""

    def __init__(self, warehouses: int) -> None:
        self.lines: dict[str, list[str]] = defaultdict(list)
        self.random = random.Random(0)
        self.letters = "".join(self.random.choices(ALPHABET, k=1 << 20))
        self.add_nations()
        for item in range(1, ITEMS + 1):
            self.add("item", item, self.number(1, 10_000), self.text(14, 24), self.money(100, 10_000), self.branding())
        for warehouse in range(1, warehouses + 1):
            self.add_warehouse(warehouse)

    def load(self, server: Server) -> None:
        with server.connect() as connection:
            for table, lines in self.lines.items():
                with connection.cursor().copy(f"COPY {table} FROM STDIN".encode()) as copy:
                    copy.write("".join(lines))

    def add(self, table: str, *cells: object) -> None:
        self.lines[table].append("\t".join(map(str, cells)) + "\n")

    def add_nations(self) -> None:
        for key, name in enumerate(REGIONS):
            self.add("region", key, name, self.text(30, 100))
        for letter in ALPHABET:
            name, region = NAMED_NATIONS.get(letter, (f"Nation {letter}", ord(letter) % len(REGIONS)))
            self.add("nation", ord(letter), name, region, self.text(30, 100))
        for key in range(SUPPLIERS):
            nation, balance = ord(self.text(1, 1)), self.money(0, 999_999)
            contact = f"Supplier {key:09}", self.text(10, 40), nation, self.digits(15)
            self.add("supplier", key, *contact, balance, self.text(25, 100))

    def add_warehouse(self, warehouse: int) -> None:
        self.add("warehouse", warehouse, self.text(6, 10), *self.address(), self.share(2000), 300_000)
        for item in range(1, ITEMS + 1):
            notes = (self.text(24, 24) for _ in range(DISTRICTS))
            self.add("stock", warehouse, item, self.number(10, 100), *notes, 0, 0, 0, self.branding())
        for district in range(1, DISTRICTS + 1):
            place = warehouse, district
            self.add("district", *place, self.text(6, 10), *self.address(), self.share(2000), 30_000, CUSTOMERS + 1)
            buyers = self.random.sample(range(1, CUSTOMERS + 1), CUSTOMERS)
            owed = {buyer: self.add_order(place, order, buyer) for order, buyer in enumerate(buyers, 1)}
            for customer in range(1, CUSTOMERS + 1):
                self.add_customer(place, customer, owed[customer])

    def add_order(self, place: tuple[int, int], order: int, customer: int) -> int:
        """Returns the cents that its delivery has cost the customer."""
        is_new, entered = order >= FIRST_NEW_ORDER, FIRST_DAY + timedelta(days=365) * order // CUSTOMERS
        amounts = [self.number(1, 999_999) for _ in range(self.number(5, 15))]
        self.add("orders", *place, order, customer, entered, NULL if is_new else self.number(1, 10), len(amounts), 1)
        if is_new:
            self.add("new_order", *place, order)
        delivered = NULL if is_new else str(entered + timedelta(days=self.number(0, 3)))
        for line, cents in enumerate(amounts, 1):
            supply = self.number(1, ITEMS), place[0], delivered, self.number(1, 10)
            self.add("order_line", *place, order, line, *supply, f"{cents / 100:.2f}", self.text(24, 24))
        return 0 if is_new else sum(amounts)

    def add_customer(self, place: tuple[int, int], customer: int, owed_cents: int) -> None:
        name = customer - 1 if customer <= 1000 else (self.number(0, 255) | self.number(0, 999)) % 1000
        names = self.text(8, 16), "OE", "".join(SYLLABLES[int(digit)] for digit in f"{name:03}")
        credit = "BC" if self.number(1, 10) == 1 else "GC", 50_000, self.share(5000)
        account = f"{owed_cents / 100 - 10:.2f}", 10, 1, 0, self.text(300, 500)
        self.add("customer", *place, customer, *names, *self.address(), self.digits(16), FIRST_DAY, *credit, *account)
        self.add("history", *place, customer, *place, FIRST_DAY, 10, self.text(12, 24))

    def number(self, least: int, most: int) -> int:
        return least + int(self.random.random() * (most - least + 1))

    def text(self, shortest: int, longest: int) -> str:
        start = self.number(0, len(self.letters) - longest)
        return self.letters[start : start + self.number(shortest, longest)]

    def digits(self, count: int) -> str:
        return str(self.random.randrange(10**count)).zfill(count)

    def money(self, least_cents: int, most_cents: int) -> str:
        return f"{self.number(least_cents, most_cents) / 100:.2f}"

    def share(self, most_basis_points: int) -> str:
        return f"0.{self.number(0, most_basis_points):04}"

    def branding(self) -> str:
        text = self.text(26, 50)
        return f"{text[:9]}ORIGINAL{text[17:]}" if self.number(1, 10) == 1 else text

    def address(self) -> tuple[str, ...]:
        return self.text(10, 20), self.text(10, 20), self.text(10, 20), self.text(2, 2), f"{self.digits(4)}11111"
