// BullMQ with a real worker. Usage: bullmq_jobs.js PORT QUEUE
const assert = require("node:assert/strict");
const { randomUUID } = require("node:crypto");
const { FlowProducer, Queue, QueueEvents, Worker } = require("bullmq");

const options = { connection: { host: "127.0.0.1", port: Number(process.argv[2]) } };
const queueName = process.argv[3];

async function work(job) {
  if (job.name === "flaky" && job.attemptsMade === 0) throw new Error("try again");
  if (job.name === "total") return Object.values(await job.getChildrenValues()).reduce((a, b) => a + b);
  await job.updateProgress(50);
  await job.log("half way");
  return job.data.number * 2;
}

async function main() {
  const queue = new Queue(queueName, options);
  const events = new QueueEvents(queueName, { ...options, lastEventId: "0" });
  const flows = new FlowProducer(options);
  const worker = new Worker(queueName, work, { ...options, concurrency: 4 });
  const parts = [queue, events, flows, worker];
  parts.forEach((part) => part.setMaxListeners(0).on("error", assert.ifError));
  const result = async (job) => (await job).waitUntilFinished(events);

  assert.equal(await result(queue.add("double", { number: 1 })), 2);
  assert.equal(await result(queue.add("double", { number: 2 }, { jobId: `order-${randomUUID()}` })), 4);
  assert.equal(await result(queue.add("double", { number: 3 }, { delay: 100, priority: 5 })), 6);
  assert.equal(await result(queue.add("flaky", { number: 4 }, { attempts: 2 })), 8);

  const numbers = [...Array(20).keys()];
  const bulk = await queue.addBulk(numbers.map((number) => ({ name: "double", data: { number } })));
  assert.deepEqual(await Promise.all(bulk.map(result)), numbers.map((number) => number * 2));

  const children = [1, 2, 3].map((number) => ({ name: "double", queueName, data: { number } }));
  assert.equal(await result((await flows.add({ name: "total", queueName, children })).job), 12);

  assert.deepEqual(await queue.getJobCounts("completed", "failed"), { completed: 28, failed: 0 });
  assert.deepEqual((await queue.getJobLogs(bulk[0].id)).logs, ["half way"]);
  assert.equal((await queue.getWorkers()).length, 1);
  assert.equal((await queue.clean(0, 10)).length, 10);
  await Promise.all(parts.map((part) => part.close()));
}

main();
