import subprocess

from confluent_kafka import KafkaException, TopicPartition
from confluent_kafka.admin import AdminClient, NewPartitions, NewTopic

from testbed.certificates import self_signed
from testbed.install import KAFKA, classpath
from testbed.process import HOST, Server, free_port, java
from testbed.redis import wait_until

_LOGIN = "org.apache.kafka.common.security.plain.PlainLoginModule required"
_USER, _PASSWORD = "fleet", "open sesame"
_SCRAM = "org.apache.kafka.common.security.scram.ScramLoginModule required"
_PROTOCOLS = "OPEN:PLAINTEXT,SASL:SASL_PLAINTEXT,TLS:SASL_SSL,CONTROLLER:PLAINTEXT"
SCRAM_PASSWORD = "scrambled-eggs"


class KafkaServer(Server):
    """One KRaft node. Topics are not made on first use: call `create_topic`."""

    def __init__(self):
        super().__init__()
        self.bootstrap_servers = f"{HOST}:{self.port}"
        self.sasl_bootstrap_servers = f"{HOST}:{free_port()}"
        self.tls_bootstrap_servers = f"{HOST}:{free_port()}"
        self.sasl_properties = {
            "security.protocol": "SASL_PLAINTEXT",
            "sasl.mechanism": "PLAIN",
            "sasl.jaas.config": f'{_LOGIN} username="{_USER}" password="{_PASSWORD}";',
        }

    @property
    def tls_properties(self):
        """For `tls_bootstrap_servers`, which takes SCRAM."""
        return {
            "security.protocol": "SASL_SSL",
            "sasl.mechanism": "SCRAM-SHA-512",
            "sasl.jaas.config": f'{_SCRAM} username="{_USER}" password="{SCRAM_PASSWORD}";',
            "ssl.truststore.type": "PEM",
            "ssl.truststore.location": str(self.folder / "certificate.pem"),
        }

    def delete_records(self, topic, before_offset):
        """As retention does, in the first partition."""
        admin = self._admin()
        for deleting in admin.delete_records([TopicPartition(topic, 0, before_offset)]).values():
            deleting.result(30)

    def add_partitions(self, topic, total):
        admin = self._admin()
        admin.create_partitions([NewPartitions(topic, total)])[topic].result(30)
        _wait_for_leaders(admin, topic, total)

    def create_topic(self, name, partitions=1, **config):
        admin = self._admin()
        admin.create_topics([NewTopic(name, partitions, config=config)])[name].result(30)
        _wait_for_leaders(admin, name, partitions)
        return name

    def set_up(self):
        controller = f"{HOST}:{free_port()}"
        listeners = f"OPEN://{self.bootstrap_servers},SASL://{self.sasl_bootstrap_servers}"
        listeners += f",TLS://{self.tls_bootstrap_servers}"
        key, certificate = self_signed(self.folder, f"IP:{HOST}")
        (self.folder / "keystore.pem").write_text(key.read_text() + certificate.read_text())
        properties = {
            "process.roles": "broker,controller",
            "node.id": 1,
            "controller.quorum.voters": f"1@{controller}",
            "controller.listener.names": "CONTROLLER",
            "listeners": f"{listeners},CONTROLLER://{controller}",
            "advertised.listeners": listeners,
            "inter.broker.listener.name": "OPEN",
            "listener.security.protocol.map": _PROTOCOLS,
            "sasl.enabled.mechanisms": "PLAIN",
            "listener.name.sasl.plain.sasl.jaas.config": f'{_LOGIN} user_{_USER}="{_PASSWORD}";',
            "listener.name.tls.sasl.enabled.mechanisms": "SCRAM-SHA-512",
            "listener.name.tls.scram-sha-512.sasl.jaas.config": f"{_SCRAM};",
            "ssl.keystore.type": "PEM",
            "ssl.keystore.location": self.folder / "keystore.pem",
            "log.dirs": self.folder / "data",
            "log.retention.ms": -1,
            "log.cleaner.dedupe.buffer.size": 2**21,
            "auto.create.topics.enable": "false",
            "offsets.topic.replication.factor": 1,
            "offsets.topic.num.partitions": 1,
            "transaction.state.log.replication.factor": 1,
            "transaction.state.log.min.isr": 1,
            "group.initial.rebalance.delay.ms": 0,
            "num.network.threads": 1,
            "num.io.threads": 2,
        }
        (self.folder / "server.properties").write_text("".join(f"{k}={v}\n" for k, v in properties.items()))
        user = f"SCRAM-SHA-512=[name={_USER},password={SCRAM_PASSWORD}]"
        storage = ["kafka.tools.StorageTool", "format", "-t", "ZmxlZXRzdHJlYW0tdGVzdA", "-S", user, "-c"]
        subprocess.run(self._java(*storage), cwd=self.folder, check=True, stdout=subprocess.DEVNULL)

    def command(self):
        return self._java("kafka.Kafka")

    def is_ready(self):
        try:
            return super().is_ready() and bool(self._admin().list_topics(timeout=2).brokers)
        except KafkaException:
            return False

    def _java(self, *arguments):
        quiet = "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn"
        return [*java(512, classpath(KAFKA)), quiet, *arguments, "server.properties"]

    def _admin(self):
        return AdminClient({"bootstrap.servers": self.bootstrap_servers, "log_level": 0})


def _wait_for_leaders(admin, topic, count):
    """The controller answers before the broker has heard of the change."""

    def are_known():
        partitions = admin.list_topics(topic, timeout=30).topics[topic].partitions
        return sum(partition.leader >= 0 for partition in partitions.values()) == count

    wait_until(are_known)
