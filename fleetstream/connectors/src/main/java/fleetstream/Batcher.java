package fleetstream;

import java.nio.ByteBuffer;
import java.nio.ByteOrder;
import java.nio.charset.StandardCharsets;
import java.util.List;
import org.apache.flink.api.common.typeinfo.PrimitiveArrayTypeInfo;
import org.apache.flink.streaming.api.datastream.DataStream;
import org.apache.flink.streaming.api.operators.AbstractStreamOperator;
import org.apache.flink.streaming.api.operators.BoundedOneInput;
import org.apache.flink.streaming.api.operators.OneInputStreamOperator;
import org.apache.flink.streaming.runtime.streamrecord.StreamRecord;

/**
 * Joins records into the batches that sources/brokers/batches.py reads, so that Python is called once for thousands.
 * It holds nothing at a checkpoint, and so has no state.
 */
public class Batcher extends AbstractStreamOperator<byte[]>
        implements OneInputStreamOperator<Received, byte[]>, BoundedOneInput {
    private static final long serialVersionUID = 2L;
    private static final long NS_PER_MS = 1_000_000;
    // Each batch has a fixed cost, which a busy job cannot spare: 20,000 records a second wait 200 ms.
    private static final double WAIT_MS_PER_RECORD_A_SECOND = 0.01;
    private final int channel;
    private final long shortestWaitMs;
    private final long longestWaitMs;
    private final int mostBytes;
    private transient Column arrivals, positions, sourceEnds, valueEnds, sources, values;
    private transient String source;
    private transient byte[] sourceBytes;
    private int records;
    private long beganNs;
    private long dueNs;
    private boolean greeted;

    private Batcher(int channel, long shortestWaitMs, long longestWaitMs, int mostBytes) {
        this.channel = channel;
        this.shortestWaitMs = shortestWaitMs;
        this.longestWaitMs = longestWaitMs;
        this.mostBytes = mostBytes;
    }

    public static DataStream<byte[]> of(
            DataStream<Received> records, int channel, long shortestWaitMs, long longestWaitMs, int mostBytes) {
        Batcher batcher = new Batcher(channel, shortestWaitMs, longestWaitMs, mostBytes);
        return records.transform("batch", PrimitiveArrayTypeInfo.BYTE_PRIMITIVE_ARRAY_TYPE_INFO, batcher);
    }

    @Override
    public void open() throws Exception {
        super.open();
        arrivals = new Column();
        positions = new Column();
        sourceEnds = new Column();
        valueEnds = new Column();
        sources = new Column();
        values = new Column();
        beganNs = System.nanoTime();
        dueNs = beganNs + shortestWaitMs * NS_PER_MS;
        flushWhenDue();
    }

    /** The wait starts again after each batch, or every full one would be followed by one of a few records. */
    private void flushWhenDue() {
        if (System.nanoTime() - dueNs >= 0) {
            flush();
        }
        long leftMs = Math.max(0, dueNs - System.nanoTime()) / NS_PER_MS;
        var timers = getProcessingTimeService();
        timers.registerTimer(timers.getCurrentProcessingTime() + leftMs, now -> flushWhenDue());
    }

    @Override
    public void processElement(StreamRecord<Received> element) {
        Received record = element.getValue();
        if (!record.source.equals(source)) {
            source = record.source;
            sourceBytes = source.getBytes(StandardCharsets.UTF_8);
        }
        arrivals.withRoom(8).putLong(record.arrivalMs);
        positions.withRoom(8).putLong(record.position);
        sourceEnds.withRoom(4).putInt(sources.withRoom(sourceBytes.length).put(sourceBytes).position());
        valueEnds.withRoom(4).putInt(values.withRoom(record.value.length).put(record.value).position());
        records++;
        if (bytes() >= mostBytes) {
            flush();
        }
    }

    @Override
    public void prepareSnapshotPreBarrier(long checkpointId) {
        flush();
    }

    @Override
    public void endInput() {
        flush();
    }

    private int bytes() {
        return 16 + 24 * records + sources.buffer.position() + values.buffer.position();
    }

    private void flush() {
        long nowNs = System.nanoTime();
        double perSecond = records * 1e9 / Math.max(nowNs - beganNs, shortestWaitMs * NS_PER_MS);
        long waitMs = Math.max(shortestWaitMs, Math.min(longestWaitMs, (long) (perSecond * WAIT_MS_PER_RECORD_A_SECOND)));
        beganNs = nowNs;
        // The first batch goes out even if it is empty: it wakes the buckets of a silent stream.
        if (records > 0 || !greeted) {
            greeted = true;
            emit();
        }
        // What came while the batch was being decoded has waited since it went, but must have time to be read.
        dueNs = Math.max(nowNs + waitMs * NS_PER_MS, System.nanoTime() + waitMs * NS_PER_MS / 2);
    }

    private void emit() {
        ByteBuffer batch = ByteBuffer.allocate(bytes()).order(ByteOrder.LITTLE_ENDIAN);
        batch.putInt(channel).putInt(records);
        List.of(arrivals, positions).forEach(column -> column.moveTo(batch));
        List.of(sourceEnds, valueEnds).forEach(column -> column.moveTo(batch.putInt(0)));
        List.of(sources, values).forEach(column -> column.moveTo(batch));
        records = 0;
        output.collect(new StreamRecord<>(batch.array()));
    }

    /** Bytes that grow, and are used again for each batch. */
    private static class Column {
        private ByteBuffer buffer = ByteBuffer.allocate(0);

        ByteBuffer withRoom(int bytes) {
            if (buffer.remaining() < bytes) {
                ByteBuffer larger = ByteBuffer.allocate(2 * buffer.position() + bytes);
                buffer = larger.order(ByteOrder.LITTLE_ENDIAN).put(buffer.flip());
            }
            return buffer;
        }

        void moveTo(ByteBuffer batch) {
            batch.put(buffer.flip());
            buffer.clear();
        }
    }
}
