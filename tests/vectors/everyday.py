#!/usr/bin/env python3
"""Writes everyday.json: what each vendor's SDK sends with a real key, once it is known that Countersign sends the same.

    pip install $(python3 -c "import json; print(*(it['sdk'].replace(' ', '==') for it in json.load(open('tests/vectors/everyday.json'))))")
    python3 tests/vectors/everyday.py target/debug/countersign

Each SDK calls a stand-in on loopback twice: directly with the key, and through Countersign with only the placeholders
that `countersign run` gives it. No other name resolves.
"""

import asyncio
import contextlib
import http.server
import importlib
import json
import os
import socket
import subprocess
import sys
import tempfile
import threading
import time
from importlib.metadata import version
from pathlib import Path

KEY = "Made-up_0123456789abcdefABCDEF"
CREDENTIAL_HEADERS = ["authorization", "private-token", "x-goog-api-key", "dd-api-key", "dd-application-key", "x-shopify-access-token"]
module = importlib.import_module


def stripe(url, key):
    module("stripe").StripeClient(key, base_addresses={"api": url}).v1.balance.retrieve()


def slack(url, key):
    module("slack_sdk").WebClient(key, base_url=f"{url}/api/").auth_test()


def twilio(url, sid, key):
    client = module("twilio.rest").Client(sid, key)
    client.api.base_url = url
    client.balance.fetch()


def sendgrid(url, key):
    module("sendgrid").SendGridAPIClient(key, host=url).client.scopes.get()


def gitlab(url, key):
    module("gitlab").Gitlab(url, private_token=key).auth()


def huggingface(url, key):
    module("huggingface_hub").HfApi(url, token=key).whoami()


def gemini(url, key):
    with module("google.genai").Client(api_key=key, http_options={"base_url": url}) as client:
        client.models.list()


def mistral(url, key):
    with module("mistralai.client").Mistral(key, server_url=url) as client:
        client.models.list()


def groq(url, key):
    module("groq").Groq(api_key=key, base_url=url).models.list()


def cohere(url, key):
    module("cohere").ClientV2(key, base_url=url).models.list()


def datadog(url, key, app_key):
    sdk = module("datadog_api_client")
    settings = sdk.Configuration(host=url, api_key={"apiKeyAuth": key, "appKeyAuth": app_key})
    module("datadog_api_client.v1.api.monitors_api").MonitorsApi(sdk.ApiClient(settings)).list_monitors()


def cloudflare(url, key):
    module("cloudflare").Cloudflare(api_token=key, base_url=f"{url}/client/v4").user.tokens.verify()


def notion(url, key):
    module("notion_client").Client(auth=key, base_url=url).users.me()


def hubspot(url, key):
    owners = module("hubspot").HubSpot(access_token=key).crm.owners.owners_api
    owners.api_client.configuration.host = url
    owners.get_page()


def shopify(url, key):
    sdk = module("shopify")
    sdk.ShopifyResource.activate_session(sdk.Session("shop.myshopify.com", "unstable", key))
    sdk.ShopifyResource.site = f"{url}/admin/api/unstable"
    sdk.Shop.current()


def atlassian(url, email, key):
    module("atlassian").Jira(url, username=email, password=key, cloud=True).myself()


def discord(url, key):
    async def log_in():
        async with module("discord").Client(intents=module("discord").Intents.none()) as client:
            await client.http.static_login(key)

    module("discord.http").Route.BASE = f"{url}/api/v10"
    asyncio.run(log_in())


def telegram(url, key):
    asyncio.run(module("telegram").Bot(key, base_url=f"{url}/bot").initialize())


def elasticsearch(url, key):
    module("elasticsearch").Elasticsearch(url, api_key=key).info()


def databricks(url, key):
    module("databricks.sdk").WorkspaceClient(host=url, token=key).clusters.spark_versions()


# A preset's call, its SDK, and for each key its usual variable and its value.
PRESETS = [
    (stripe, "stripe", {"api_key": ("STRIPE_API_KEY", "sk_test_" + KEY)}),
    (slack, "slack_sdk", {"token": ("SLACK_BOT_TOKEN", "xoxb-" + KEY)}),
    (twilio, "twilio", {"account_sid": ("TWILIO_ACCOUNT_SID", "AC0123"), "auth_token": ("TWILIO_AUTH_TOKEN", KEY)}),
    (sendgrid, "sendgrid", {"api_key": ("SENDGRID_API_KEY", "SG." + KEY)}),
    (gitlab, "python-gitlab", {"token": ("GITLAB_PRIVATE_TOKEN", "glpat-" + KEY)}),
    (huggingface, "huggingface_hub", {"token": ("HF_TOKEN", "hf_" + KEY)}),
    (gemini, "google-genai", {"api_key": ("GEMINI_API_KEY", KEY)}),
    (mistral, "mistralai", {"api_key": ("MISTRAL_API_KEY", KEY)}),
    (groq, "groq", {"api_key": ("GROQ_API_KEY", "gsk_" + KEY)}),
    (cohere, "cohere", {"api_key": ("CO_API_KEY", KEY)}),
    (datadog, "datadog-api-client", {"api_key": ("DD_API_KEY", KEY), "app_key": ("DD_APP_KEY", KEY[::-1])}),
    (cloudflare, "cloudflare", {"token": ("CLOUDFLARE_API_TOKEN", KEY)}),
    (notion, "notion-client", {"token": ("NOTION_TOKEN", "ntn_" + KEY)}),
    (hubspot, "hubspot-api-client", {"token": ("HUBSPOT_ACCESS_TOKEN", "pat-" + KEY)}),
    (shopify, "ShopifyAPI", {"token": ("SHOPIFY_ACCESS_TOKEN", "shpat_" + KEY)}),
    (atlassian, "atlassian-python-api", {"email": ("ATLASSIAN_EMAIL", "me@example.com"), "token": ("ATLASSIAN_API_TOKEN", KEY)}),
    (discord, "discord.py", {"token": ("DISCORD_TOKEN", KEY)}),
    (telegram, "python-telegram-bot", {"token": ("TELEGRAM_BOT_TOKEN", "4711:" + KEY)}),
    (elasticsearch, "elasticsearch", {"api_key": ("ELASTIC_API_KEY", KEY)}),
    (databricks, "databricks-sdk", {"token": ("DATABRICKS_TOKEN", "dapi" + KEY)}),
]
seen = []


class StandIn(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.rfile.read(int(self.headers["Content-Length"] or 0))
        credentials = {name: self.headers[name] for name in CREDENTIAL_HEADERS if name in self.headers}
        seen.append({"line": f"{self.command} {self.path}", "headers": credentials})
        self.send_response_only(200)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", "2")
        self.end_headers()
        self.wfile.write(b"{}")

    do_POST = do_GET


def last_request(call, url, values):
    """An SDK may dislike the empty reply, which does not matter once its request is known."""
    seen.clear()
    try:
        call(url, *values)
    except Exception:
        if not seen:
            raise
    return seen[-1]


@contextlib.contextmanager
def serving(binary, folder):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    proxy = subprocess.Popen([binary, "serve", "--listen", f"127.0.0.1:{port}"], cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    try:
        for _ in range(200):
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", port)) == 0:
                    break
            time.sleep(0.05)
        yield f"http://127.0.0.1:{port}"
    finally:
        proxy.kill()


def vector(binary, folder, upstream, call, package, keys):
    scheme, values = call.__name__, {key: value for key, (_, value) in keys.items()}
    auth = "".join(f"auth.{key} = '{value}'\n" for key, value in values.items())
    Path(folder, "countersign.toml").write_text(f"[routes.v]\nprefix = '/'\nupstream = '{upstream}'\nauth.scheme = '{scheme}'\n{auth}")
    printed = subprocess.check_output([binary, "run", "--only-routes", "--", "env", "-0"], cwd=folder, text=True)
    given = dict(item.split("=", 1) for item in printed.split("\0") if item)
    placeholders = [given[variable] for variable, _ in keys.values()]
    direct = last_request(call, upstream, values.values())
    with serving(binary, folder) as url:
        proxied = last_request(call, url, placeholders)
    if KEY in printed or direct != proxied or direct == last_request(call, upstream, placeholders):
        sys.exit(f"{scheme}: directly {direct}, and through Countersign {proxied}")
    return {"scheme": scheme, "sdk": f"{package} {version(package)}", "keys": values} | direct


def main():
    binary, resolve = os.path.abspath(sys.argv[1]), socket.getaddrinfo
    socket.getaddrinfo = lambda host, *more, **named: resolve(host, *more, **named) if host == "127.0.0.1" else sys.exit(f"an SDK dialled {host}")
    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), StandIn)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    with tempfile.TemporaryDirectory() as folder:
        path = os.environ["PATH"]
        os.environ.clear()
        os.environ.update(PATH=path, HOME=folder, HF_HUB_DISABLE_TELEMETRY="1")
        vectors = [vector(binary, folder, f"http://127.0.0.1:{server.server_port}", *preset) for preset in PRESETS]
    Path(__file__).with_suffix(".json").write_text("[\n" + ",\n".join(map(json.dumps, vectors)) + "\n]\n")
    print(f"{len(vectors)} SDKs send the same credential through Countersign as they do directly")


main()
