"""A private certificate authority, as PEM files."""

import ssl

import trustme


class Certificates:
    """`ca`, and a certificate with its key for a server on loopback and for a client."""

    def __init__(self, folder, hosts=("127.0.0.1", "localhost")):
        folder.mkdir(parents=True, exist_ok=True)
        self._folder = folder
        authority = trustme.CA()
        server, client = authority.issue_cert(*hosts), authority.issue_cert("client.example")
        self.ca = self._save("ca", authority.cert_pem)
        self.server_certificate = self._save("server", server.cert_chain_pems[0])
        self.server_key = self._save("server-key", server.private_key_pem)
        self.client_certificate = self._save("client", client.cert_chain_pems[0])
        self.client_key = self._save("client-key", client.private_key_pem)

    def server_context(self, require_certificate=False):
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=self.ca)
        context.load_cert_chain(self.server_certificate, self.server_key)
        if require_certificate:
            context.verify_mode = ssl.CERT_REQUIRED
        return context

    def _save(self, name, blob):
        path = self._folder / f"{name}.pem"
        blob.write_to_path(path)
        return str(path)
