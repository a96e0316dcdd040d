"""The `Server` service of server.proto."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import grpc

from fedvi_common.errors import InputError
from fedvi_common.problems.site import Site
from fedvi_common.wire.gate import abort
from fedvi_common.wire.stubs import server_pb2 as pb
from fedvi_common.wire.stubs.server_pb2_grpc import ServerServicer
from fedvi_common.wire.tls.roles import Holder
from fedvi_server.federation.instance import all_at_once
from fedvi_server.federation.nodes import Member
from fedvi_server.jobs.errors import Full, NoSuchJob, Refusal
from fedvi_server.jobs.results import PART_BYTES, parts
from fedvi_server.jobs.runner import ACTIVE, Runner

SERVICE_NAME = "fedvi.v1.Server"

MAX_REQUEST_BYTES = 2**20
MAX_WATCHERS = 32
# Watchers hold their threads for long, so they get only half of them.
MAX_CALLS = 2 * MAX_WATCHERS
DEFAULT_PAGE, MAX_PAGE = 50, 200
SECONDS_BETWEEN_UPDATES = 0.1

Context = grpc.ServicerContext


def refusal(holder: Holder) -> str | None:
    if holder.role == "client":
        return None
    return (
        f"'{holder.name}' has a {holder.role}'s certificate, and jobs need a client's; "
        "make one with `fedvi certs DIR --client NAME`"
    )


class JobService(ServerServicer):
    def __init__(self, runner: Runner, site: Site, workers: Sequence[Member]) -> None:
        self._runner = runner
        self._workers = workers
        self._watchers = threading.Semaphore(MAX_WATCHERS)
        self._own_status = pb.NodeStatus(
            address="server", serving=True, identity=site.identity, rows=site.describe().rows
        )

    def SubmitJob(self, request: pb.SubmitJobRequest, context: Context) -> pb.Job:
        with _statuses(context):
            return self._runner.submit(request.request_id, request.spec)

    def GetJob(self, request: pb.JobRequest, context: Context) -> pb.Job:
        with _statuses(context):
            return self._runner.get(request.id)

    def ListJobs(self, request: pb.ListJobsRequest, context: Context) -> pb.ListJobsResponse:
        with _statuses(context):
            if request.page_size < 0:
                raise InputError("page_size cannot be negative")
            size = min(request.page_size or DEFAULT_PAGE, MAX_PAGE)
            jobs = self._runner.newest(size + 1, self._checked_token(request.page_token))
        page = pb.ListJobsResponse()
        room = PART_BYTES
        for job in jobs:
            if len(page.jobs) == size or room < 0:
                page.next_page_token = page.jobs[-1].id
                break
            page.jobs.append(job)
            room -= job.ByteSize()
        return page

    def WatchJob(self, request: pb.JobRequest, context: Context) -> Iterator[pb.Job]:
        with _statuses(context), self._watching():
            job = self._runner.get(request.id)
            yield job
            while job.state in ACTIVE and context.is_active():
                if self._runner.stopping:
                    abort(context, grpc.StatusCode.UNAVAILABLE, "the server is stopping")
                sent, job = job, self._runner.after(request.id, SECONDS_BETWEEN_UPDATES)
                if job != sent:
                    yield job

    def CancelJob(self, request: pb.JobRequest, context: Context) -> pb.Job:
        with _statuses(context):
            return self._runner.cancel(request.id)

    def ResumeJob(self, request: pb.JobRequest, context: Context) -> pb.Job:
        with _statuses(context):
            return self._runner.resume(request.id)

    def GetResult(self, request: pb.JobRequest, context: Context) -> Iterator[pb.ResultPart]:
        with _statuses(context):
            yield from parts(self._runner.result(request.id))

    def ListNodes(self, request: pb.ListNodesRequest, context: Context) -> pb.ListNodesResponse:
        workers = all_at_once([worker.health for worker in self._workers])
        statuses = [pb.NodeStatus(**vars(health)) for health in workers]
        return pb.ListNodesResponse(nodes=[self._own_status, *statuses])

    def _checked_token(self, token: str) -> str:
        try:
            return token and self._runner.get(token).id
        except NoSuchJob:
            raise InputError("page_token is not one that this server gave out") from None

    @contextmanager
    def _watching(self) -> Iterator[None]:
        if not self._watchers.acquire(blocking=False):
            raise Full(f"{MAX_WATCHERS} watchers are the limit; try again later, or poll GetJob")
        try:
            yield
        finally:
            self._watchers.release()


@contextmanager
def _statuses(context: Context) -> Iterator[None]:
    try:
        yield
    except Refusal as error:
        abort(context, error.code, str(error))
    except InputError as error:
        abort(context, grpc.StatusCode.INVALID_ARGUMENT, str(error))
