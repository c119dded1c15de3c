"""Each client, as a shell command that calls $URL with no key of its own."""

import shlex
from dataclasses import dataclass, field


@dataclass
class Client:
    name: str
    version: str
    command: str
    route: str = "api"
    # What follows the proxy's address in $URL. With None, the client has no setting for that.
    by_prefix: str | None = "/{route}"
    files: dict[str, str] = field(default_factory=dict)


def python(name: str, package: str, code: str, **more: object) -> Client:
    code = f"import os; url = os.environ['URL']; {code}"
    return Client(name, f"pip show {package} | grep ^Version", f"python -c {shlex.quote(code)}", **more)


def node(name: str, package: str, code: str, **more: object) -> Client:
    code = f"const url = process.env.URL, at = new URL(url); {code}"
    return Client(name, f'grep \'"version"\' $NODE_PATH/{package}/package.json', f"node -e {shlex.quote(code)}", **more)


FETCH = shlex.quote("fetch(process.env.URL).then((reply) => reply.json())")
OWN_SOCKET = """const { host } = new URL(process.env.URL), socket = require('net').connect(443, host);
const createConnection = () => require('tls').connect({ socket, servername: host });
require('https').get({ host, defaultPort: 443, createConnection }, (reply) => reply.resume())"""
AIOHTTP = """import aiohttp, asyncio
async def get():
    async with aiohttp.ClientSession(%s) as session: await (await session.get(url)).json()
asyncio.run(get())"""
GO = 'package main\nimport ("net/http"; "os")\nfunc main() { if _, err := http.Get(os.Getenv("URL")); err != nil { panic(err) } }\n'
JAVA = """import java.net.http.*;
class Get { public static void main(String[] url) throws Exception {
    HttpClient.newHttpClient().send(HttpRequest.newBuilder(java.net.URI.create(url[0])).build(), HttpResponse.BodyHandlers.ofString());
} }"""
GRPC = """import grpc; scheme, host = url.split('://')
channel = grpc.secure_channel(host, grpc.ssl_channel_credentials()) if scheme == 'https' else grpc.insecure_channel(host)
channel.unary_unary('/Echo/Say')(b'hello', timeout=10)"""
USABILLA = """import usabilla; client = usabilla.APIClient('a', 'b'); scheme, client.host = url.split('://')
client.host_protocol = scheme + '://'; client.get_resource(client.SCOPE_LIVE, client.PRODUCT_WEBSITES, client.RESOURCE_BUTTON)"""
GOOGLE_STORAGE = "from google.cloud import storage; list(storage.Client(client_options={'api_endpoint': url}).list_buckets())"
AZURE = "from azure.identity import DefaultAzureCredential; identity = DefaultAzureCredential(); "
BLOB = "from azure.storage.blob import BlobServiceClient; BlobServiceClient(url, identity).get_account_information()"
VAULT = "from azure.keyvault.secrets import SecretClient; SecretClient(url, identity).set_secret('a', 'b')"
AWS_DUMMIES = "AWS_ACCESS_KEY_ID=${AWS_ACCESS_KEY_ID:-a} AWS_SECRET_ACCESS_KEY=${AWS_SECRET_ACCESS_KEY:-b} AWS_DEFAULT_REGION=us-east-1"

CLIENTS = [
    Client("curl", "curl --version", "curl -fsS $URL"),
    Client("wget", "wget --version", "wget -t 1 -O - $URL"),
    Client("git", "git --version", "git ls-remote $URL/a.git"),
    Client("gh", "gh --version", "GH_TOKEN=a GH_ENTERPRISE_TOKEN=a gh api $URL/user"),
    Client("rclone", "rclone version", "rclone copyurl --retries 1 --stdout $URL/a"),
    Client("AWS CLI", "aws --version", f"{AWS_DUMMIES} aws sqs list-queues --endpoint-url $URL", route="aws"),
    Client("pip", "pip --version", "pip index versions a --retries 0 --index-url $URL/simple"),
    Client("uv", "uv --version", "echo a | uv pip compile --no-cache --no-python-downloads --index-url $URL/simple -"),
    Client("npm", "npm --version", "npm view a --prefer-online --fetch-retries 0 --registry $URL"),
    Client("npm with a `cafile`", "npm --version", "npm view a --prefer-online --fetch-retries 0 --cafile vendor.pem --registry $URL"),
    Client("Yarn classic", "yarn --version", "YARN_DISABLE_SELF_UPDATE_CHECK=1 YARN_REGISTRY=$URL yarn info a"),
    Client(
        "Yarn", "$NEWER/yarn --version",
        "mkdir -p y && cd y && echo {} > package.json && touch yarn.lock && "
        "YARN_UNSAFE_HTTP_WHITELIST=127.0.0.1 YARN_NPM_REGISTRY_SERVER=$URL $NEWER/yarn npm info a",
    ),
    python("requests", "requests", "import requests; requests.get(url).json()"),
    python("httpx", "httpx", "import httpx; httpx.Client(http2=True).get(url).json()"),
    python("aiohttp", "aiohttp", AIOHTTP % ""),
    python("aiohttp with `trust_env=True`", "aiohttp", AIOHTTP % "trust_env=True"),
    python("PyGithub", "PyGithub", "import github; github.Github(base_url=url, retry=None).get_user('a').login"),
    python("openai", "openai", "import openai; openai.OpenAI(base_url=url, api_key='a').models.list()"),
    python("grpcio, to an IP address", "grpcio", GRPC, route="grpc", by_prefix=""),
    python("websockets", "websockets", "import websockets.sync.client as it\nwith it.connect('ws' + url[4:]) as open: open.recv()", route="ws"),
    python("websocket-client", "websocket-client", "import websocket; websocket.create_connection('ws' + url[4:]).recv()", route="ws"),
    python("Usabilla's Python client", "usabilla-api", USABILLA, route="usabilla"),
    python("Google Cloud Storage", "google-cloud-storage", GOOGLE_STORAGE, route="google", by_prefix=None),
    python("Azure Blob Storage", "azure-storage-blob", AZURE + BLOB, route="azure", by_prefix=None),
    python("Azure Key Vault, a first write", "azure-keyvault-secrets", AZURE + VAULT, route="vault", by_prefix=None),
    Client("Node's `fetch`", "node --version", f"node -e {FETCH}"),
    Client("a newer Node's `fetch`", "$NEWER/node --version", f"$NEWER/node -e {FETCH}"),
    Client("Node's TLS over a socket of its own", "node --version", f"node -e {shlex.quote(OWN_SOCKET)}", by_prefix=None),
    node("axios", "axios", "require('axios').get(url)"),
    node("octokit", "octokit", "new (require('octokit').Octokit)({ baseUrl: url }).request('/user')"),
    node(
        "AWS SDK for Node", "@aws-sdk/client-sqs",
        "new (require('@aws-sdk/client-sqs').SQS)({ endpoint: url, region: 'us-east-1', credentials: { accessKeyId: 'a', secretAccessKey: 'b' } }).listQueues({})",
        route="aws",
    ),
    node("Stripe for Node", "stripe", "require('stripe')('sk_a', { host: at.hostname }).balance.retrieve()", by_prefix=None),
    node(
        "Usabilla's Node client", "usabilla-api",
        "require('usabilla-api')('a', 'b', { host: url.split('://')[1], protocol: at.protocol.slice(0, -1) }).websites.buttons.get()",
        route="usabilla",
    ),
    Client("Deno", "deno --version", f"deno eval {FETCH}"),
    Client("Bun", "bun --version", f"bun -e {FETCH}"),
    Client("Go's `net/http`", "go version", "go run get.go", files={"get.go": GO}),
    Client("Ruby's `Net::HTTP`", "ruby --version", "ruby -rnet/http -e 'Net::HTTP.get(URI(ARGV[0]))' $URL"),
    Client("Perl's LWP", "perl -MLWP -e 'print $LWP::VERSION'", "perl -MLWP -e 'exit !LWP::UserAgent->new->get(shift)->is_success' $URL"),
    Client("Perl's HTTP::Tiny", "perl -MHTTP::Tiny -e 'print $HTTP::Tiny::VERSION'", "perl -MHTTP::Tiny -e 'exit !HTTP::Tiny->new(verify_SSL => 1)->get(shift)->{success}' $URL"),
    Client("PHP's curl", "php --version", "php -r 'exit(curl_exec(curl_init($argv[1])) ? 0 : 1);' $URL"),
    Client("PHP's `file_get_contents`", "php --version", "php -r 'exit(file_get_contents($argv[1]) ? 0 : 1);' $URL"),
    Client("Java's `HttpClient`", "java --version", "java Get.java $URL", files={"Get.java": JAVA}),
]
