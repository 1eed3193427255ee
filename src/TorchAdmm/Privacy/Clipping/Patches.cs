using TorchSharp.Modules;

namespace TorchAdmm;

/// <summary>A convolution is a linear layer on each patch of its input, and that gives the factors of its gradient.</summary>
internal static class Patches
{
    /// <inheritdoc cref="Layer.Explain"/>
    public static void Explain(Convolution layer, Tensor input, Tensor gradient, long rows, RowGradients gradients)
    {
        // In a transposed convolution the input and the output trade places.
        var (ofPositions, ofPatches) = layer.transposed ? (input, gradient) : (gradient, input);
        var left = ofPositions.flatten(2);
        var patches = Cut(Padded(layer, ofPatches), layer, positions: ofPositions.shape[2..]);
        long width = layer.weight.numel() / left.size(1);
        long positions = left.size(2);
        if (
            layer.groups == 1
            && left.size(0) == rows
            && OuterProducts.Suit(left, patches)
            && RowGradients.IsWorthForming(left.size(1), width, positions)
        )
        {
            gradients.Add(FormInPlace(left, patches, layer.kernel_size.Length), areTransposed: true);
            return;
        }

        var right = patches.reshape(patches.size(0), -1, positions);
        if (layer.groups == 1)
        {
            gradients.Add(left.transpose(1, 2).reshape(rows, -1, left.size(1)), right.transpose(1, 2).reshape(rows, -1, right.size(1)));
            return;
        }

        Tensor Grouped(Tensor values) => values.reshape(values.size(0) * layer.groups, -1, values.size(2));
        var formed = Grouped(left).bmm(Grouped(right).transpose(1, 2));
        gradients.Add(formed.reshape(rows, -1, layer.weight.numel()).sum(1));
    }

    private static Tensor Padded(Convolution layer, Tensor images)
    {
        long[] ends = [.. Enumerable.Range(0, layer.kernel_size.Length).Reverse().SelectMany(side => PaddingOf(layer, side))];
        if (Array.TrueForAll(ends, end => end == 0))
            return images;
        var mode = layer.padding_mode == PaddingModes.Zeros ? PaddingModes.Constant : layer.padding_mode;
        return torch.nn.functional.pad(images, ends, mode);
    }

    /// <summary>What comes before and after the image along one of its sides.</summary>
    private static long[] PaddingOf(Convolution layer, int side)
    {
        long total =
            layer.padding_type == Padding.Same ? layer.dilation[side] * (layer.kernel_size[side] - 1) : 2 * (layer.padding?[side] ?? 0);
        return [total / 2, total - total / 2];
    }

    /// <summary>A view of the patches of padded images, in the shape [images, channels, kernel…, positions…].</summary>
    private static Tensor Cut(Tensor images, Convolution layer, long[] positions)
    {
        long[] strides = images.stride();
        long[] alongSides = strides[2..];
        return images.as_strided(
            [.. images.shape[..2], .. layer.kernel_size, .. positions],
            [.. strides[..2], .. alongSides.Zip(layer.dilation, Times), .. alongSides.Zip(layer.stride, Times)],
            images.storage_offset()
        );
    }

    /// <summary>Each image's gradient, transposed, without copying the patches out.</summary>
    private static unsafe Tensor FormInPlace(Tensor ofPositions, Tensor patches, int sides)
    {
        long[] entries = OuterProducts.Scattered.Offsets(patches.shape[1..^sides], patches.stride()[1..^sides]);
        long[] terms = OuterProducts.Scattered.Offsets(patches.shape[^sides..], patches.stride()[^sides..]);
        long[] strides = ofPositions.stride();
        int channels = (int)ofPositions.size(1);
        var formed = patches.new_empty([patches.size(0), entries.Length, channels]);
        float* left = (float*)patches.Address();
        float* right = (float*)ofPositions.Address();
        float* result = (float*)formed.Address();
        long betweenImages = patches.stride(0);
        for (long image = formed.size(0) - 1; image >= 0; image--)
            OuterProducts.Sum(
                new(left + image * betweenImages, terms, entries),
                new(right + image * strides[0], channels, strides[2], strides[1]),
                weights: [],
                result + image * entries.Length * channels
            );
        return formed;
    }

    private static long Times(long left, long right) => left * right;
}
