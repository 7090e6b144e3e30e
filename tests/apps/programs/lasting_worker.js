// A BullMQ worker that does a job for each line of input, and then echoes the line. Usage: lasting_worker.js PORT
const assert = require("node:assert/strict");
const { createInterface } = require("node:readline");
const { Queue, QueueEvents, Worker } = require("bullmq");

const options = { connection: { host: "127.0.0.1", port: Number(process.argv[2]) } };
const TIMEOUT = 60000;

async function main() {
  const queue = new Queue("lasting", options);
  const events = new QueueEvents("lasting", { ...options, lastEventId: "0" });
  const worker = new Worker("lasting", async (job) => job.data.line, options);
  for await (const line of createInterface({ input: process.stdin })) {
    const job = await queue.add("echo", { line });
    assert.equal(await job.waitUntilFinished(events, TIMEOUT), line);
    console.log(line);
  }
  await Promise.all([queue, events, worker].map((part) => part.close()));
}

main();
