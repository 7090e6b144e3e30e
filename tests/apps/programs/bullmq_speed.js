// Adds and works off BullMQ jobs for a while, and prints the jobs a second. Usage: bullmq_speed.js PORT SECONDS
const { Queue, Worker } = require("bullmq");

const options = { connection: { host: "127.0.0.1", port: Number(process.argv[2]) } };
const BATCH = 100;

async function main() {
  const queue = new Queue("speed", { ...options, defaultJobOptions: { removeOnComplete: true } });
  const worker = new Worker("speed", async (job) => job.data.number, { ...options, concurrency: 10 });
  let finish;
  let done = 0;
  worker.on("completed", () => ++done % BATCH === 0 && finish());
  const batch = async () => {
    const finished = new Promise((resolve) => (finish = resolve));
    await Promise.all([...Array(BATCH).keys()].map((number) => queue.add("job", { number })));
    await finished;
  };

  await batch();
  const start = performance.now();
  while (performance.now() - start < Number(process.argv[3]) * 1000) await batch();
  console.log(((done - BATCH) * 1000) / (performance.now() - start));
  await Promise.all([worker.close(), queue.close()]);
}

main();
