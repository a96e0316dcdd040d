# Calls a worker's three RPCs and runs a job on a server, over mutual TLS.
#
#   ruby -I STUBS client.rb KIT WORKER_HOST:PORT SERVER_HOST:PORT
#
# docs/clients.md says how to generate STUBS from the .proto files.

require "json"
require "securerandom"
require "fedvi/v1/server_services_pb"
require "fedvi/v1/worker_services_pb"

include Fedvi::V1

abort "usage: client.rb KIT WORKER_HOST:PORT SERVER_HOST:PORT" unless ARGV.size == 3
kit, worker_address, server_address = ARGV
pems = %w[ca.pem key.pem cert.pem].map { |name| File.read(File.join(kit, name)) }
tls = GRPC::Core::ChannelCredentials.new(*pems)

worker = Worker::Stub.new(worker_address, tls, timeout: 60)
d = worker.describe(DescribeRequest.new).dimension
point = Array.new(d) { |i| 0.01 * Math.sin(i) }
direction = Array.new(d) { |i| Math.cos(i) }

value = worker.operator(OperatorRequest.new(point: point)).values.to_a
product = worker.jvp(JVPRequest.new(point: point, direction: direction)).values.to_a
blocks = worker.jacobian(JacobianRequest.new(point: point))
jacobian = blocks.flat_map { |block| block.values.to_a }.each_slice(d).to_a

server = Server::Stub.new(server_address, tls)
spec = JobSpec.new(settings: { "tol" => "1e-8" })
job = server.submit_job(SubmitJobRequest.new(request_id: SecureRandom.uuid, spec: spec))
request = JobRequest.new(id: job.id)
server.watch_job(request).each do |update|
  job = update
  warn "#{job.state} after #{job.progress&.rounds || 0} rounds"
end
abort job.message unless job.state == :FINISHED

parts = server.get_result(request).to_a
result = JSON.parse(parts.map(&:details_json).join)
result["solution"] = parts.flat_map { |part| part.solution.to_a }

puts JSON.generate(point:, direction:, value:, product:, jacobian:, result:)
