using System.Numerics;
using System.Runtime.CompilerServices;
using System.Runtime.InteropServices;
using System.Runtime.Intrinsics;

namespace TorchAdmm;

/// <summary>
/// The values of a sparse message: their own bytes, or a sign and a level each. Level 0 is zero, and the others divide the
/// message's range evenly in the top 32 bits of a double. That is nearly logarithmic, and needs only integer arithmetic.
/// In one or two bits there is no level 0.
/// </summary>
internal static class ValueCoding<T>
    where T : unmanaged, IFloatingPointIeee754<T>
{
    private const int Octave = 1 << 20;
    private const int ScaleBytes = 2 * sizeof(int);
    private const uint LevelOne = 2;

    public static long Bytes(int count, ValuePrecision precision) =>
        precision == ValuePrecision.Exact ? (long)count * Unsafe.SizeOf<T>() : ScaleBytes + ((long)count * (int)precision + 7) / 8;

    /// <summary>Writes the values, and rounds them in place to what the reader will get.</summary>
    [MethodImpl(Kernel.Hot)]
    public static void Write(Span<T> values, ValuePrecision precision, ByteBuffer output)
    {
        if (precision == ValuePrecision.Exact)
        {
            output.Append(MemoryMarshal.AsBytes(values));
            return;
        }

        if (precision is ValuePrecision.Bits1 or ValuePrecision.Bits2)
        {
            WriteAsMeans(values, (int)precision, output);
            return;
        }

        int bits = (int)precision;
        int steps = (1 << (bits - 1)) - 2;
        var (low, step) = ChooseScale(values, steps);
        output.AppendValue(low);
        output.AppendValue(step);
        var writer = new BitWriter(output.GetSpan((int)Bytes(values.Length, precision) + BitWriter.Slack));
        double perStep = 1.0 / step;
        foreach (ref var value in values)
        {
            long raw = BitConverter.DoubleToInt64Bits(double.CreateTruncating(value));
            int above = (int)((raw >> 32) & int.MaxValue) - low;
            int level = above < 0 ? 0 : 1 + Math.Min(steps, double.ConvertToIntegerNative<int>(above * perStep + 0.5));
            uint code = (uint)(level << 1) | (uint)(raw >>> 63);
            writer.Write(code, bits);
            value = Value(code, low, step);
        }

        output.Advance(writer.Bytes);
    }

    [MethodImpl(Kernel.Hot)]
    public static bool TryRead(ReadOnlySpan<byte> bytes, Span<T> values, ValuePrecision precision)
    {
        if (precision == ValuePrecision.Exact)
        {
            bytes.CopyTo(MemoryMarshal.AsBytes(values));
        }
        else
        {
            int low = MemoryMarshal.Read<int>(bytes);
            int step = MemoryMarshal.Read<int>(bytes[sizeof(int)..]);
            int bits = (int)precision;
            var levels = MeanLevels(low, step, stackalloc T[4]);
            int done = HasSignPath(bits) ? SignCoding.Read(bytes[ScaleBytes..], float.CreateTruncating(levels[0]), AsFloats(values)) : 0;
            var reader = new BitReader(bytes[(ScaleBytes + done / 8)..]);
            foreach (ref var value in values[done..])
                value = bits <= 2 ? levels[(int)reader.Read(bits)] : Value(reader.Read(bits), low, step);
        }

        return VectorMath.IsFinite<T>(values);
    }

    // A group's mean is the one magnitude that leaves it the least error, and that error is smaller than the values.
    [MethodImpl(Kernel.Hot)]
    private static void WriteAsMeans(Span<T> values, int bits, ByteBuffer output)
    {
        double all = MeanMagnitude(values);
        double border = bits == 1 ? double.MaxValue : all;
        int low = Key(bits == 1 ? all : MeanMagnitude(values, above: -1, upTo: border));
        int step = bits == 1 ? 0 : Math.Max(0, Key(MeanMagnitude(values, above: border, upTo: double.MaxValue)) - low);
        output.AppendValue(low);
        output.AppendValue(step);
        var codes = output.GetSpan((values.Length * bits + 7) / 8 + BitWriter.Slack);
        var levels = MeanLevels(low, step, stackalloc T[4]);
        int done = HasSignPath(bits) ? SignCoding.Write(AsFloats(values), float.CreateTruncating(levels[0]), codes) : 0;
        var writer = new BitWriter(codes[(done / 8)..]);
        foreach (ref var value in values[done..])
        {
            double exact = double.CreateTruncating(value);
            uint code = (Math.Abs(exact) > border ? 2u : 0u) | (uint)(BitConverter.DoubleToInt64Bits(exact) >>> 63);
            writer.Write(code, bits);
            value = levels[(int)code];
        }

        output.Advance(done / 8 + writer.Bytes);
    }

    private static bool HasSignPath(int bits) => bits == 1 && typeof(T) == typeof(float);

    private static Span<float> AsFloats(Span<T> values) => MemoryMarshal.Cast<T, float>(values);

    private static Span<T> MeanLevels(int low, int step, Span<T> ofCode)
    {
        for (uint code = 0; code < ofCode.Length; code++)
            ofCode[(int)code] = Value(code + LevelOne, low, step);
        return ofCode;
    }

    // Eight sums on every processor, so that all round alike.
    [MethodImpl(Kernel.Hot)]
    private static double MeanMagnitude(ReadOnlySpan<T> values)
    {
        var lower = Vector256<double>.Zero;
        var upper = Vector256<double>.Zero;
        var share = 1.0 / values.Length;
        var groups = typeof(T) == typeof(float) ? MemoryMarshal.Cast<T, Vector256<float>>(values) : [];
        foreach (var group in groups)
        {
            lower = lower + Vector256.WidenLower(Vector256.Abs(group));
            upper = upper + Vector256.WidenUpper(Vector256.Abs(group));
        }

        var sums = lower + upper;
        double mean = (sums[0] + sums[1] + sums[2] + sums[3]) * (groups.IsEmpty ? 0 : share);
        foreach (var value in values[(groups.Length * Vector256<float>.Count)..])
            mean += Math.Abs(double.CreateTruncating(value)) * share;
        return Math.Min(double.MaxValue, mean);
    }

    [MethodImpl(Kernel.Hot)]
    private static double MeanMagnitude(ReadOnlySpan<T> values, double above, double upTo)
    {
        var sum = 0.0;
        var count = 0;
        foreach (var value in values)
        {
            double magnitude = Math.Abs(double.CreateTruncating(value));
            if (magnitude > above && magnitude <= upTo)
            {
                sum = sum + magnitude / values.Length;
                count++;
            }
        }

        return count == 0 ? 0 : Math.Min(upTo, sum / count * values.Length);
    }

    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    private static int Key(double value) => (int)((BitConverter.DoubleToInt64Bits(value) >> 32) & int.MaxValue);

    [MethodImpl(Kernel.Hot)]
    private static (int Low, int Step) ChooseScale(ReadOnlySpan<T> values, int steps)
    {
        int low = int.MaxValue;
        int high = 0;
        foreach (var value in values)
        {
            int key = Key(double.CreateTruncating(value));
            low = Math.Min(low, key);
            high = Math.Max(high, key);
        }

        // Steps of at most an octave keep every error below its value. What lies under the range waits for a later round.
        low = Math.Max(Math.Max(1, Math.Min(low, high)), high - Math.Min(steps, 20) * Octave);
        return (low, Math.Max(1, (high - low) / steps));
    }

    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    private static T Value(uint code, int low, int step)
    {
        int level = (int)(code >> 1);
        long magnitude = level == 0 ? 0 : (long)(low + (level - 1) * step) << 32;
        return T.CreateTruncating(BitConverter.Int64BitsToDouble(magnitude | ((long)code << 63)));
    }
}
