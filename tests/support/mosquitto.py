"""A real Mosquitto on loopback, and a plain client for talking to it."""

import getpass
import json
import os
import shutil
import signal
import subprocess
import threading
from pathlib import Path

from paho.mqtt import client as paho

from tests.support.marks import needs
from tests.support.waiting import PATIENCE, free_port, is_listening, wait_until

_SEARCH = os.pathsep.join(
    [os.environ["PATH"], "/usr/sbin", "/usr/local/sbin", "/opt/homebrew/sbin"]
)
_LIBRARY_FOLDERS = ("/usr/lib", "/usr/lib64", "/usr/local/lib", "/opt/homebrew/lib")


def _program(name):
    path = shutil.which(name, path=_SEARCH)
    assert path, f"{name} is not installed; `make test` installs it"
    return path


class Mosquitto:
    """A broker that keeps its port across restarts. As a context manager, it runs.

    passwords: {user: password}; with any, nobody else gets in.
    acl: the text of an ACL file.
    tls: a `Certificates`; `require_certificate` asks clients for theirs.
    persistence: keep sessions and retained messages across a `stop`.
    deny_subscriptions: answer every SUBSCRIBE with a refusal, which an ACL file never does.
    tuned: False leaves Mosquitto's defaults, which delay and drop messages.
    """

    def __init__(
        self,
        folder,
        *,
        passwords=None,
        acl=None,
        tls=None,
        require_certificate=False,
        persistence=False,
        deny_subscriptions=False,
        tuned=True,
        extra="",
        port=None,
    ):
        self.folder = Path(folder) / "mosquitto"
        self.folder.mkdir(parents=True, exist_ok=True)
        self.port = port or free_port()
        self.url = f"{'mqtts' if tls else 'mqtt'}://127.0.0.1:{self.port}"
        self.passwords, self.acl, self.tls = passwords, acl, tls
        self.require_certificate, self.persistence = require_certificate, persistence
        self.deny_subscriptions, self.tuned, self.extra = deny_subscriptions, tuned, extra
        self.process = None

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.kill()

    @needs("server")
    def start(self):
        """Start with the options as they now stand, and wait until it listens."""
        config = self._write("mosquitto.conf", "\n".join(self._config_lines()) + "\n")
        with (self.folder / "log").open("ab") as log:
            self.process = subprocess.Popen(
                [_program("mosquitto"), "-c", config], stdout=log, stderr=log
            )
        wait_until(lambda: self.process.poll() is not None or is_listening(self.port), "Mosquitto")
        assert self.process.poll() is None, self.log()
        return self

    def stop(self, how=signal.SIGTERM):
        if self.process:
            self.process.send_signal(how)
            self.process.wait(PATIENCE)
            self.process = None

    def kill(self):
        self.stop(signal.SIGKILL)

    def restart(self):
        self.stop()
        self.start()

    def freeze(self):
        """Leave its connections open and answer nothing, until `thaw`."""
        self.process.send_signal(signal.SIGSTOP)

    def thaw(self):
        self.process.send_signal(signal.SIGCONT)

    def log(self):
        return (self.folder / "log").read_text(errors="replace")

    def client(self, *topics, user=None):
        """A connected `Client`, subscribed to the topics."""
        return Client(self, topics, user)

    def _config_lines(self):
        yield f"user {getpass.getuser()}"  # As root it would switch to one that cannot read us.
        yield f"listener {self.port} 127.0.0.1"
        yield f"allow_anonymous {'false' if self.passwords else 'true'}"
        if self.tuned:
            yield "set_tcp_nodelay true\nmax_queued_messages 1000000\nmax_inflight_messages 1000"
        if self.passwords:
            lines = "".join(f"{user}:{word}\n" for user, word in self.passwords.items())
            path = self._write("passwords", lines)
            subprocess.run([_program("mosquitto_passwd"), "-U", path], check=True)
            yield f"password_file {path}"
        if self.acl is not None:
            yield f"acl_file {self._write('acl', self.acl)}"
        if self.tls:
            yield f"cafile {self.tls.ca}"
            yield f"certfile {self.tls.server_certificate}\nkeyfile {self.tls.server_key}"
            yield f"require_certificate {'true' if self.require_certificate else 'false'}"
        if self.persistence:
            yield f"persistence true\npersistence_location {self.folder}/"
        if self.deny_subscriptions:
            access = {"publishClientSend": True, "publishClientReceive": True, "subscribe": False}
            rules = self._write("security.json", json.dumps({"defaultACLAccess": access}))
            yield f"plugin {_security_plugin()}\nplugin_opt_config_file {rules}"
        yield self.extra

    def _write(self, name, text):
        path = self.folder / name
        path.write_text(text)
        path.chmod(0o600)
        return str(path)


def _security_plugin():
    name = "mosquitto_dynamic_security.so"
    places = (Path(top).glob(under + name) for top in _LIBRARY_FOLDERS for under in ("", "*/"))
    return next(path for found in places for path in found)


class Client:
    """paho on a thread of its own, with a session that lasts through a broker's restart."""

    def __init__(self, broker, topics, user):
        self.messages = []
        self._ready = threading.Event()
        self._topics = [(topic, 1) for topic in topics]
        self._paho = paho.Client(
            paho.CallbackAPIVersion.VERSION2, f"test{os.urandom(8).hex()}", clean_session=False
        )
        self._paho.reconnect_delay_set(1, 1)
        if broker.passwords:
            user = user or next(iter(broker.passwords))
            self._paho.username_pw_set(user, broker.passwords[user])
        if tls := broker.tls:
            self._paho.tls_set(tls.ca, tls.client_certificate, tls.client_key)
        self._paho.on_connect = self._on_connect
        self._paho.on_subscribe = lambda *_: self._ready.set()
        self._paho.on_message = lambda _, __, message: self.messages.append(message)
        self._paho.connect("127.0.0.1", broker.port)
        self._paho.loop_start()
        assert self._ready.wait(PATIENCE), broker.log()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def close(self):
        self._paho.disconnect()
        self._paho.loop_stop()

    def publish(self, topic, *payloads, retain=False, qos=1):
        """Send bytes, text, or anything else as JSON, and wait until the broker has them all."""
        sent = [
            self._paho.publish(
                topic, p if isinstance(p, bytes | str) else json.dumps(p), qos, retain
            )
            for p in payloads
        ]
        for message in sent:
            message.wait_for_publish(PATIENCE)

    def payloads(self):
        return [message.payload for message in self.messages]

    def _on_connect(self, *_):
        if self._topics:
            self._paho.subscribe(self._topics)
        else:
            self._ready.set()
