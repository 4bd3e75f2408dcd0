package fleetstream;

import java.util.List;
import org.apache.flink.api.java.tuple.Tuple2;
import org.apache.flink.runtime.state.KeyGroupRangeAssignment;
import org.apache.flink.streaming.api.datastream.DataStream;
import org.apache.flink.streaming.api.datastream.DataStreamUtils;
import org.apache.flink.streaming.api.datastream.KeyedStream;
import org.apache.flink.streaming.api.operators.AbstractStreamOperator;
import org.apache.flink.streaming.api.operators.OneInputStreamOperator;
import org.apache.flink.streaming.api.watermark.Watermark;
import org.apache.flink.streaming.runtime.streamrecord.StreamRecord;
import org.apache.flink.types.Row;

/**
 * Stands just before a Python step, and has it take what has come without waiting for a bundle to fill or time out.
 * PyFlink ends a bundle at the last watermark, and the job has no other use for watermarks.
 */
public class Usher<T> extends AbstractStreamOperator<T> implements OneInputStreamOperator<T, T> {
    private static final long serialVersionUID = 1L;
    private boolean isEnding;

    public static <T> DataStream<T> before(DataStream<T> elements) {
        return elements.transform("usher", elements.getType(), new Usher<T>()).setParallelism(elements.getParallelism());
    }

    /** This one also sends each of the keys a notice before every checkpoint, of which Python hears no other way. */
    public static KeyedStream<Row, Row> beforeKeyed(KeyedStream<Row, Row> keyed, List<Integer> keys, byte[] notice) {
        // As a plain stream, so that Flink gives the usher no state backend.
        DataStream<Row> dealt = new DataStream<>(keyed.getExecutionEnvironment(), keyed.getTransformation());
        int[] numbers = keys.stream().mapToInt(Integer::intValue).toArray();
        DataStream<Row> ushered = dealt.transform("usher", dealt.getType(), new WithNotices(numbers, notice));
        return DataStreamUtils.reinterpretAsKeyedStream(ushered, keyed.getKeySelector(), keyed.getKeyType());
    }

    /** The timer lets the elements that came together share a bundle. */
    @Override
    public void processElement(StreamRecord<T> element) {
        output.collect(element);
        if (!isEnding) {
            isEnding = true;
            var timers = getProcessingTimeService();
            timers.registerTimer(timers.getCurrentProcessingTime(), now -> endBundle());
        }
    }

    private void endBundle() {
        isEnding = false;
        output.emitWatermark(Watermark.MAX_WATERMARK);
    }

    private static class WithNotices extends Usher<Row> {
        private static final long serialVersionUID = 1L;
        private final int[] keys;
        private final byte[] notice;

        WithNotices(int[] keys, byte[] notice) {
            this.keys = keys;
            this.notice = notice;
        }

        /** Unchained, a timer or an unaligned barrier could come between the notice and the checkpoint. */
        @Override
        public void open() throws Exception {
            super.open();
            if (getOperatorConfig().getChainedOutputs(getUserCodeClassloader()).isEmpty()) {
                throw new IllegalStateException("the live job needs pipeline.operator-chaining.enabled");
            }
        }

        @Override
        public void prepareSnapshotPreBarrier(long checkpointId) {
            var task = getRuntimeContext().getTaskInfo();
            for (int key : keys) {
                int subtask = KeyGroupRangeAssignment.assignKeyToParallelOperator(
                        Row.of(key), task.getMaxNumberOfParallelSubtasks(), task.getNumberOfParallelSubtasks());
                if (subtask == task.getIndexOfThisSubtask()) {
                    output.collect(new StreamRecord<>(Row.of(key, Tuple2.of(key, notice))));
                }
            }
        }
    }
}
