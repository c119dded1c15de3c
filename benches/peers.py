"""Echo servers and their clients, for WebSocket and gRPC messages: `peers.py PROTOCOL serve PORT` or `… call PORT COUNT`."""

import asyncio
import sys

import grpc
import websockets

STREAMS = 32
MESSAGE = b"x" * 256


async def serve_websocket(port: int) -> None:
    async def echo(socket: websockets.ServerConnection) -> None:
        async for message in socket:
            await socket.send(message)

    async with websockets.serve(echo, "127.0.0.1", port, compression=None) as server:
        await server.serve_forever()


async def call_websocket(port: int, count: int) -> None:
    async with websockets.connect(f"ws://127.0.0.1:{port}/r1/echo", compression=None, proxy=None) as socket:
        for _ in range(count):
            await socket.send(MESSAGE)
            check(await socket.recv())


async def serve_grpc(port: int) -> None:
    async def echo(_: object, call: grpc.aio.ServicerContext) -> None:
        while (message := await call.read()) is not grpc.aio.EOF:
            await call.write(message)

    server = grpc.aio.server(handlers=[grpc.method_handlers_generic_handler("r1", {"Echo": grpc.stream_stream_rpc_method_handler(echo)})])
    server.add_insecure_port(f"127.0.0.1:{port}")
    await server.start()
    await server.wait_for_termination()


async def call_grpc(port: int, count: int) -> None:
    async with grpc.aio.insecure_channel(f"127.0.0.1:{port}", [("grpc.enable_http_proxy", 0)]) as channel:
        call = channel.stream_stream("/r1/Echo")()
        for _ in range(count):
            await call.write(MESSAGE)
            check(await call.read())
        await call.done_writing()
        await call.read()


def check(echo: object) -> None:
    if echo != MESSAGE:
        raise SystemExit(f"the echo was {echo!r}")


async def main(protocol: str, role: str, port: str, count: str = "0") -> None:
    serve, call = {"websocket": (serve_websocket, call_websocket), "grpc": (serve_grpc, call_grpc)}[protocol]
    if role == "serve":
        await serve(int(port))
    else:
        await asyncio.gather(*(call(int(port), int(count) // STREAMS) for _ in range(STREAMS)))


asyncio.run(main(*sys.argv[1:]))
