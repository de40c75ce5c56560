//! `minuet demo`: a throwaway server with a shop that keeps selling, and a tour of it.

use std::io::{self, BufRead, BufReader, IsTerminal};
use std::process::{self, Child, Command, Stdio};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{env, thread};

use minuet_types::{Error, Result, error};
use postgres::{Client, SimpleQueryMessage};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use tempfile::TempDir;

use crate::connection::{connect, failure};

const SALE_INTERVAL: Duration = Duration::from_millis(2);
const PRODUCTS: i32 = 8;
const SHOP: &str = "
    CREATE TABLE product (id int PRIMARY KEY, name text, family text, price numeric(8, 2), sold int DEFAULT 0);
    INSERT INTO product VALUES (1, 'violin', 'strings', 640), (2, 'cello', 'strings', 1900), (3, 'harp', 'strings', 4200),
        (4, 'flute', 'winds', 310), (5, 'oboe', 'winds', 1150), (6, 'horn', 'winds', 980),
        (7, 'piano', 'keys', 5600), (8, 'harpsichord', 'keys', 7400);
    CREATE TABLE sale (id bigserial PRIMARY KEY, product int NOT NULL, quantity int NOT NULL, at timestamptz DEFAULT now())";
const PAST_SALES: &str = "INSERT INTO sale (product, quantity, at)
    SELECT 1 + floor(8 * random() ^ 2), 1 + floor(3 * random()), now() - random() * interval '1 year'
    FROM generate_series(1, $1::int)";

/// What each step shows, and its statements.
const TOUR: [(&str, &[&str]); 5] = [
    (
        "An analytic query reads the very rows that the shop is writing. There is no copy to wait for.",
        &[
            "SELECT family, count(*) AS sales, sum(quantity * price) AS revenue\nFROM sale JOIN product ON product.id = sale.product GROUP BY family ORDER BY revenue DESC",
        ],
    ),
    (
        "A snapshot copies nothing. It stands still, as a schema, while the shop goes on.",
        &[
            "CREATE SNAPSHOT audit",
            "SELECT pg_sleep(0.3)",
            "SELECT (SELECT count(*) FROM audit.sale) AS at_the_audit, (SELECT count(*) FROM sale) AS now",
        ],
    ),
    (
        "A branch is a snapshot that can be written. What if strings cost a tenth less?",
        &[
            "CREATE BRANCH discount",
            "UPDATE discount.product SET price = price * 0.9 WHERE family = 'strings'",
            "SELECT sum(quantity * p.price) AS as_it_is, sum(quantity * d.price) AS with_the_discount\nFROM sale JOIN product p ON p.id = sale.product JOIN discount.product d ON d.id = sale.product",
        ],
    ),
    (
        "A diff costs as much as the change, however large the table is.",
        &[
            "SELECT change, new_name, old_price, new_price FROM minuet.diff('product', 'audit', 'discount')\nWHERE old_price <> new_price",
        ],
    ),
    (
        "The shop has counted sales in these same rows meanwhile. A merge works cell by cell, and keeps both.",
        &[
            "SELECT pg_sleep(0.3)",
            "MERGE BRANCH discount",
            "SELECT name, p.price, p.sold, d.sold AS sold_when_branched\nFROM product p JOIN discount.product d USING (name) WHERE p.family = 'strings'",
        ],
    ),
];

#[derive(clap::Args)]
pub struct Options {
    /// How many past sales to generate
    #[arg(long, value_name = "N", default_value_t = 500_000, value_parser = clap::value_parser!(i32).range(0..=20_000_000))]
    sales: i32,
    /// Do not wait for Enter between steps, as when the input is no terminal
    #[arg(long)]
    no_pause: bool,
}

/// Dropping it ends the process, and then removes its data.
struct Server {
    process: Child,
    _data: TempDir,
}

impl Drop for Server {
    fn drop(&mut self) {
        // Both fail only if it has ended already.
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

pub fn run(options: &Options) -> Result<()> {
    let failed = |cause: io::Error| error!(SYSTEM_ERROR, "could not start a server: {cause}");
    let mut signals = Signals::new([SIGINT, SIGTERM]).map_err(failed)?;
    let ((server, port), stop_watching) = (start_server().map_err(failed)?, signals.handle());
    // Its owner, so that Ctrl-C too leaves nothing behind.
    let watcher = thread::spawn(move || {
        let signal = signals.forever().next();
        drop(server);
        signal.inspect(|signal| process::exit(128 + signal));
    });
    let toured = open_shop(options, &port);
    stop_watching.close();
    watcher.join().map_err(|_| Error::internal("could not stop the server")).and(toured)
}

/// With its port.
fn start_server() -> io::Result<(Server, String)> {
    let (data, mut command) = (TempDir::with_prefix("minuet-demo-")?, Command::new(env::current_exe()?));
    command.args(["serve", "--listen", "127.0.0.1:0", "--data"]).arg(data.path()).stdout(Stdio::piped());
    for (name, _) in env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"MINUET_")) {
        command.env_remove(name);
    }
    let mut server = Server { process: command.spawn()?, _data: data };
    let mut lines = server
        .process
        .stdout
        .take()
        .into_iter()
        .flat_map(|output| BufReader::new(output).lines().map_while(io::Result::ok));
    let port = lines.find_map(|line| Some(line.split_once(" -p ")?.1.split(' ').next()?.to_owned()));
    Ok((server, port.ok_or_else(|| io::Error::other("it ended at once"))?))
}

fn open_shop(options: &Options, port: &str) -> Result<()> {
    let url = format!("postgres://postgres@127.0.0.1:{port}/postgres?sslmode=disable");

    let (mut guide, mut till) = (connect(&url)?, connect(&url)?);
    println!("Filling a throwaway server with a music shop and {} past sales.", options.sales);
    guide.batch_execute(SHOP).and_then(|()| guide.execute(PAST_SALES, &[&options.sales])).map_err(failure)?;
    let (is_closing, sold) = (AtomicBool::new(false), AtomicU64::new(0));
    let pauses = !options.no_pause && io::stdin().is_terminal();
    thread::scope(|scope| {
        let shop = scope.spawn(|| sell(&mut till, &is_closing, &sold));
        println!("The shop is open. Follow along, if you like: psql -h 127.0.0.1 -p {port} -U postgres");
        let toured = tour(&mut guide, pauses);
        is_closing.store(true, Relaxed);
        toured.and(shop.join().unwrap_or(Ok(())))
    })?;
    println!(
        "\nThe shop made {} sales during the tour. `minuet serve` starts a server that keeps its data.",
        sold.load(Relaxed)
    );
    Ok(())
}

fn sell(till: &mut Client, is_closing: &AtomicBool, sold: &AtomicU64) -> Result<()> {
    const SALE: &str = "WITH counted AS (UPDATE product SET sold = sold + 1 WHERE id = $1 RETURNING id)
        INSERT INTO sale (product, quantity) SELECT id, 1 FROM counted";
    let sale = till.prepare(SALE).map_err(failure)?;
    while !is_closing.load(Relaxed) {
        sold.fetch_add(till.execute(&sale, &[&fastrand::i32(1..=PRODUCTS)]).map_err(failure)?, Relaxed);
        thread::sleep(SALE_INTERVAL);
    }
    Ok(())
}

fn tour(guide: &mut Client, pauses: bool) -> Result<()> {
    let pause = |prompt: &str| {
        if pauses {
            println!("\n[Enter: {prompt}]");
            io::stdin().lines().next();
        }
    };
    for ((point, statements), number) in TOUR.into_iter().zip(1..) {
        pause("go on");
        println!("\n{number}. {point}");
        statements.iter().try_for_each(|sql| show(guide, sql))?;
    }
    pause("close the shop");
    Ok(())
}

fn show(guide: &mut Client, sql: &str) -> Result<()> {
    println!("\n    {};", sql.replace('\n', "\n    "));
    let (started, mut table) = (Instant::now(), Vec::<Vec<String>>::new());
    for message in guide.simple_query(sql).map_err(failure)? {
        match message {
            SimpleQueryMessage::RowDescription(columns) => {
                table.push(columns.iter().map(|each| each.name().to_owned()).collect())
            }
            SimpleQueryMessage::Row(row) => {
                table.push((0..row.len()).map(|at| row.get(at).unwrap_or_default().to_owned()).collect())
            }
            _ => {}
        }
    }
    let elapsed = started.elapsed();
    if table.iter().skip(1).flatten().any(|cell| !cell.is_empty()) {
        for row in &table {
            let width = |at: usize| table.iter().map(|row| row[at].len()).max().unwrap_or(0);
            let cells: Vec<_> = row.iter().enumerate().map(|(at, cell)| format!("{cell:>0$}", width(at))).collect();
            println!("      {}", cells.join(" | "));
        }
    }
    println!("      ({:.1} ms)", elapsed.as_secs_f64() * 1e3);
    Ok(())
}
