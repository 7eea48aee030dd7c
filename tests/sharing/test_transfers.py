"""Four machines move money between accounts while all goes wrong, and no commit may go astray.

Each transfer also adds itself to a ledger, with the balances that it read. In the end the ledger
must replay to the balances, hold each acknowledged transfer once, and hold none that was refused.
KEYSTORE_TRANSFER_ROUNDS=30 makes the long run.
"""

import os
import random
import shutil
import signal
import time
from contextlib import ExitStack, suppress

import keystore
from keystore._sharing import server as tables
from tests.limits import shrink_limits
from tests.sharing.servers import Postgres, Proxy, sql, url_of
from tests.store.processes import Child, wait_until

ROUNDS = int(os.environ.get("KEYSTORE_TRANSFER_ROUNDS", "1"))
ACCOUNTS, START = 40, 1000
TIMES = {"server_timeout": 2, "turn_timeout": 1}


def work(url, home, number):
    """Until it is killed. Each line of its journal is one write, and so is whole."""
    r, db, newest = random.Random(), None, 0
    journal = os.open(home / "journal", os.O_WRONLY | os.O_APPEND)
    while True:
        name = r.randbytes(8).hex()
        try:
            if db is None:
                replica, staleness = home / f"replica {number}", 0.1 * (number % 2)
                db = keystore.connect(url, replica=replica, max_staleness=staleness, **TIMES)
            with db.transaction() as txn:
                assert (len(txn), sum(txn.values())) == (ACCOUNTS, ACCOUNTS * START)
                assert len(txn.table("ledger")) >= newest
            with db.transaction(write=True) as txn:
                ledger, (source, target) = txn.table("ledger"), r.sample(range(ACCOUNTS), 2)
                amount, place = r.randrange(1, 100), len(ledger)
                ledger[place] = [name, source, target, amount, txn[source], txn[target]]
                txn[source] -= amount
                txn[target] += amount
        except keystore.UnknownOutcomeError:
            outcome = "unknown"
        except keystore.LostCommitsError:
            raise
        except keystore.Error:
            outcome = "refused"
            time.sleep(0.02)
        else:
            outcome, newest = "made", place + 1
        os.write(journal, f"{outcome} {name} {number}\n".encode())


class Bank:
    def __init__(self, stack, home, primary):
        self.stack, self.home, self.primary, self.r = stack, home, primary, random.Random(1)
        with keystore.connect(primary.url, replica=home / "first", keys="int", values="int") as db:
            db.update(dict.fromkeys(range(ACCOUNTS), START))
            db.table("ledger", keys="int", values="json")
        (home / "journal").touch()
        self.add_standby()
        self.proxies = [stack.enter_context(Proxy(primary.port)) for _ in range(4)]
        self.workers = [self.start(number) for number in range(4)]

    def add_standby(self):
        self.standby = self.stack.enter_context(Postgres(self.primary, standby=True))
        self.primary.set("synchronous_standby_names", "*")
        states = "SELECT sync_state FROM pg_stat_replication"
        wait_until(lambda: sql(self.primary.url, states) == [("sync",)])

    def start(self, number):
        url = url_of(self.proxies[number].port)
        return self.stack.enter_context(Child(work, url, self.home, number))

    def journal(self):
        return [line.split() for line in (self.home / "journal").read_text().split("\n")[:-1]]

    def wait_for_all(self):
        """Until every machine has made some more transfers."""
        before = len(self.journal())

        def have_gone_on():
            for worker in self.workers:
                assert worker.is_running(), next(worker)
            time.sleep(0.05)
            made = [number for outcome, _, number in self.journal()[before:] if outcome == "made"]
            return all(made.count(str(number)) >= 5 for number in range(4))

        wait_until(have_gone_on)

    def lose_messages(self, number):
        self.proxies[number].faults += ["reply", "request", "silence", "reply"]
        wait_until(lambda: not self.proxies[number].faults)

    def cut_off_in_a_commit(self, number):
        proxy = self.proxies[number]
        proxy.after_fault, proxy.faults = "down", [self.r.choice(["reply", "request"])]
        wait_until(lambda: proxy.state == "down")
        time.sleep(2.5)
        proxy.state = proxy.after_fault = "up"

    def mute(self, number):
        self.proxies[number].state = "mute"
        time.sleep(1.5)
        self.proxies[number].state = "up"

    def kill(self, number):
        self.workers[number].kill()
        self.workers[number] = self.start(number)

    def hang(self, number):
        os.kill(self.workers[number].pid, signal.SIGSTOP)
        time.sleep(1.5)
        os.kill(self.workers[number].pid, signal.SIGCONT)

    def delete_a_replica(self, number):
        with suppress(OSError):
            shutil.rmtree(self.home / f"replica {number}")

    def crash_the_server(self, number):
        self.primary.stop()
        self.primary.start()

    def fail_over(self, number):
        self.primary.stop()
        self.primary = self.standby
        self.primary.set("synchronous_standby_names", "")
        self.primary.promote()
        for proxy in self.proxies:
            proxy.target = self.primary.port
        self.add_standby()


FAULTS = [
    *(Bank.lose_messages, Bank.cut_off_in_a_commit, Bank.mute, Bank.kill, Bank.kill, Bank.hang),
    *(Bank.delete_a_replica, Bank.crash_the_server, Bank.fail_over),
]


def test_transfers_under_faults_agree_with_the_acknowledged_commits(
    own_server, tmp_path, monkeypatch
):
    shrink_limits(monkeypatch.setattr)
    monkeypatch.setattr(tables, "MIN_HISTORY", 20_000)
    monkeypatch.setattr(tables, "MIN_GARBAGE", 200_000)
    with ExitStack() as stack:
        bank = Bank(stack, tmp_path, own_server)
        for _ in range(ROUNDS):
            for fault in bank.r.sample(FAULTS, len(FAULTS)):
                bank.wait_for_all()
                fault(bank, bank.r.randrange(4))
        bank.wait_for_all()
        for worker in bank.workers:
            worker.kill()
        states = []
        for name in ("new", "first", *(f"replica {number}" for number in range(4))):
            with keystore.connect(bank.primary.url, replica=tmp_path / name) as db:
                db.transaction(write=True).rollback()  # after any commit of a killed worker
                db.verify()
                states.append((list(db.values()), list(db.table("ledger").values())))
    balances, ledger = states[0]
    assert all(state == states[0] for state in states)
    replayed = [START] * ACCOUNTS
    for _, source, target, amount, *read in ledger:
        assert read == [replayed[source], replayed[target]]
        replayed[source] -= amount
        replayed[target] += amount
    assert replayed == balances
    names, outcomes = [entry[0] for entry in ledger], {"made": [], "refused": [], "unknown": []}
    for outcome, name, _ in bank.journal():
        outcomes[outcome].append(name)
    print({outcome: len(found) for outcome, found in outcomes.items()})
    assert set(outcomes["made"]) <= set(names) and len(set(names)) == len(names)
    assert not set(outcomes["refused"]) & set(names)
    assert outcomes["refused"] and outcomes["unknown"]
