//! Where the rows of each table lie in the data file, and what their columns mean.

use crate::database::RowId;

pub const DISTRICTS_PER_WAREHOUSE: u64 = 10;
pub const CUSTOMERS_PER_DISTRICT: u64 = 3000;
/// Orders are a ring, so that the data keeps its size however long the run.
pub const ORDERS_PER_DISTRICT: u64 = 256;
pub const MAX_LINES: u64 = 15;

/// Of a warehouse, a district and a customer: the sum of payments.
pub const PAID: usize = 0;
/// Of a district.
pub const NEXT_ORDER: usize = 1;
/// Of a district's delivery queue.
pub const NEXT_DELIVERY: usize = 0;
/// Of a customer.
pub const OWED: usize = 1;
pub const LAST_ORDER: usize = 2;
/// Of an item.
pub const PRICE: usize = 0;
/// Of stock.
pub const SOLD: usize = 0;
/// Of an order.
pub const CUSTOMER: usize = 0;
pub const LINES: usize = 1;
/// Of an order line.
pub const ITEM: usize = 0;
pub const AMOUNT: usize = 1;
/// Of an order and of a line.
pub const DELIVERED: usize = 2;

/// Districts are numbered across all warehouses.
#[derive(Clone, Copy, Debug)]
pub struct District(pub u64);

impl District {
    pub fn all_of(warehouse: u64) -> impl Iterator<Item = Self> {
        (0..DISTRICTS_PER_WAREHOUSE).map(move |n| Self(warehouse * DISTRICTS_PER_WAREHOUSE + n))
    }

    pub fn warehouse(self) -> u64 {
        self.0 / DISTRICTS_PER_WAREHOUSE
    }
}

#[derive(Clone, Copy)]
enum Table {
    Warehouse,
    District,
    DeliveryQueue,
    Customer,
    Item,
    Stock,
    Order,
    Line,
    End,
}

#[derive(Clone, Copy)]
pub struct Schema {
    pub warehouses: u64,
    pub items: u64,
    first_rows: [u64; Table::End as usize + 1],
}

impl Schema {
    pub fn new(warehouses: u64, items: u64) -> Self {
        let districts = warehouses * DISTRICTS_PER_WAREHOUSE;
        let orders = districts * ORDERS_PER_DISTRICT;
        let customers = districts * CUSTOMERS_PER_DISTRICT;
        let (stock, lines) = (warehouses * items, orders * MAX_LINES);
        let sizes = [
            warehouses, districts, districts, customers, items, stock, orders, lines,
        ];
        Self {
            warehouses,
            items,
            first_rows: std::array::from_fn(|table| sizes[..table].iter().sum()),
        }
    }

    pub fn rows(&self) -> u64 {
        self.row(Table::End, 0).0
    }

    pub fn warehouse(&self, warehouse: u64) -> RowId {
        self.row(Table::Warehouse, warehouse)
    }

    pub fn district(&self, district: District) -> RowId {
        self.row(Table::District, district.0)
    }

    pub fn delivery_queue(&self, district: District) -> RowId {
        self.row(Table::DeliveryQueue, district.0)
    }

    pub fn customer(&self, district: District, customer: u64) -> RowId {
        self.row(
            Table::Customer,
            district.0 * CUSTOMERS_PER_DISTRICT + customer,
        )
    }

    pub fn item(&self, item: u64) -> RowId {
        self.row(Table::Item, item)
    }

    pub fn stock(&self, warehouse: u64, item: u64) -> RowId {
        self.row(Table::Stock, warehouse * self.items + item)
    }

    pub fn order(&self, district: District, order: u64) -> RowId {
        self.row(Table::Order, slot(district, order))
    }

    pub fn line(&self, district: District, order: u64, line: u64) -> RowId {
        self.row(Table::Line, slot(district, order) * MAX_LINES + line)
    }

    fn row(&self, table: Table, index: u64) -> RowId {
        RowId(self.first_rows[table as usize] + index)
    }
}

fn slot(district: District, order: u64) -> u64 {
    district.0 * ORDERS_PER_DISTRICT + order % ORDERS_PER_DISTRICT
}
